#include "store/backup/incoming_tree.h"

#include <algorithm>
#include <unordered_set>

#include "store/backup/plain_pages.h"
#include "store/common/checksum.h"
#include "store/engine.h"
#include "store/tree/incoming.h"

namespace dictfs::store {
namespace {

constexpr size_t kIncomingRowsPerView = 128;
constexpr size_t kBytesPerStep = 64 * kKiB;
// For the key, the inode of a chunk, and a row of history with its index.
constexpr size_t kBytesAroundTreeRow = 256;
constexpr size_t kMaxDirectoryDepth = 1 << 16;
constexpr size_t kMaxRootedDirectories = 1 << 16;
constexpr size_t kLandmarkLevels = 64;

// Visits each incoming row with what the parent has in its place. Holds no lock during `visit`.
void for_each_incoming(Store& store, TreeId parent, FunctionRef<void(const RowChange&)> visit) {
  const auto copy = [](std::optional<ByteView> value) {
    return value ? std::optional(copy_of(*value)) : std::nullopt;
  };
  std::optional rest = KeyRange::prefix(Table::incoming, incoming::Kind::tree_row);
  while (rest) {
    std::vector<RowChange> rows;
    store.view([&](MetadataReader& reader) {
      NamedTree old(reader, parent);
      rest = scan(reader, *rest, [&](const Row& row) {
        const Key key = incoming::row_of(row.key);
        rows.push_back({key, copy(old.get(key)), copy(history::decode(row.value))});
        return rows.size() < kIncomingRowsPerView;
      });
    });
    for (const RowChange& row : rows) visit(row);
  }
}

class Overlay {
 public:
  Overlay(MetadataReader& reader, TreeId parent) : reader_(reader), parent_(reader, parent) {}

  NamedTree& parent() { return parent_; }
  std::optional<ByteView> get(const Key& key) {
    const auto stored = reader_.get(incoming::key(key));
    return stored ? history::decode(*stored) : parent_.get(key);
  }
  std::optional<Inode> find_inode(InodeId id) {
    const auto value = get(Inode::key(id));
    return value ? std::optional(Inode::decode(*value)) : std::nullopt;
  }
  bool has_any(const KeyRange& range) {
    bool found = false;
    const auto look = [&](const Key& key) { return !(found = found || get(key)); };
    scan(reader_, {incoming::key(range.first), incoming::key(range.last)},
         [&](const Row& row) { return look(incoming::row_of(row.key)); });
    scan(parent_, range, [&](const Row& row) { return look(row.key); });
    return found;
  }

 private:
  MetadataReader& reader_;
  NamedTree parent_;
};

// What the rows of one inode add up to.
struct Counts {
  uint64_t entries = 0;
  uint64_t subdirectories = 0;
  uint64_t attributes = 0;
  uint64_t pages = 0;

  static Counts claimed_by(const std::optional<Inode>& inode) {
    if (!inode) return {};
    const bool is_directory = inode->is_directory();
    return {is_directory ? inode->size : 0, is_directory ? inode->links - uint64_t{2} : 0,
            inode->attribute_count, inode->data_pages};
  }
};

// Counts are compared modulo 2^64, so that a row is taken off by adding it with the weight -1.
class Verifier {
 public:
  Verifier(Store& store, TreeId parent)
      : store_(store), parent_(parent), secret_(hash_bytes(Uuid::random().bytes, 0)) {}

  void add(const RowChange& row) {
    if (row.inode() != current_) end_inode();
    current_ = row.inode();
    if (row.before) count(row.key.table, *row.before, UINT64_MAX);
    if (row.after) count(row.key.table, *row.after, 1);
  }

  void finish() {
    end_inode();
    ByteReader::require(names_ == 0, "its names do not agree with its files");
    const auto root = store_.view(
        [&](MetadataReader& reader) { return Overlay(reader, parent_).find_inode(InodeId::root); });
    ByteReader::require(root && root->is_directory() && root->parent == InodeId::root,
                        "it has no root");
  }

 private:
  // Each name is counted by its entry and discounted by its inode, as a hash that the sender cannot
  // know. Only if the two agree for every inode is the sum 0.
  uint64_t hash_of_name(InodeId id, uint32_t type, InodeId directory) const {
    const std::array<uint64_t, 3> facts = {number(id), type, S_ISDIR(type) ? number(directory) : 0};
    return hash_bytes({reinterpret_cast<const uint8_t*>(facts.data()), sizeof facts}, secret_);
  }

  void count(Table table, ByteView value, uint64_t weight) {
    if (table == Table::entries) {
      const Entry entry = Entry::decode(value);
      added_.entries += weight;
      added_.subdirectories += S_ISDIR(entry.type) ? weight : 0;
      names_ += weight * hash_of_name(entry.inode, entry.type, current_);
    } else if (table == Table::chunks) {
      added_.pages += weight * Chunk::decode(value).data_pages();
    } else if (table == Table::attributes) {
      added_.attributes += weight;
    } else if (current_ != InodeId::root) {
      const Inode inode = Inode::decode(value);
      const uint64_t names = inode.is_directory() ? 1 : inode.links;
      names_ -= weight * names * hash_of_name(current_, inode.mode & S_IFMT, inode.parent);
    }
  }

  void end_inode() {
    if (current_ == InodeId::none) return;
    const Counts added = std::exchange(added_, {});
    std::optional<Inode> inode;
    PageRef tail;
    store_.view([&](MetadataReader& reader) {
      Overlay tree(reader, parent_);
      inode = tree.find_inode(current_);
      const Counts old = Counts::claimed_by(tree.parent().find_inode(current_));
      const Counts now = Counts::claimed_by(inode);
      ByteReader::require(old.entries + added.entries == now.entries &&
                              old.subdirectories + added.subdirectories == now.subdirectories &&
                              old.attributes + added.attributes == now.attributes,
                          "an inode does not agree with its entries or attributes");
      if (old.pages + added.pages > 0) {
        ByteReader::require(inode && inode->is_regular(),
                            "it has pages that are of no regular file");
        tail = last_page(tree, inode->size);
      }
      if (inode && inode->is_directory()) require_rooted(tree);
    });
    if (!tail.is_hole()) require_zeros_from(tail, inode->size % kPageBytes);
  }

  // A hole unless the file ends inside a page.
  PageRef last_page(Overlay& tree, uint64_t size) const {
    const Key key = Chunk::key(current_, chunk_of(page_at(size)));
    const Chunk chunk = Chunk::decode(tree.get(key).value_or(ByteView()));
    const size_t place = place_in_chunk(page_at(size));
    ByteReader::require(chunk.pages().size() <= place + (size % kPageBytes != 0 ? 1 : 0) &&
                            !tree.has_any(*KeyRange::prefix(Table::chunks, current_).after(key)),
                        "a file has pages past its end");
    return chunk.at(place);
  }

  void require_zeros_from(PageRef page, size_t offset) {
    ByteView bytes = pages_.any(page);
    Page copy;
    if (bytes.empty()) {
      try {
        read_stored_page(store_.engine(), page, copy);
        bytes = copy;
      } catch (const Error& error) {
        if (is_damage(error)) return;  // This store's own, and no fault of the stream.
        throw;
      }
    }
    ByteReader::require(without_trailing_zeros(bytes.subspan(offset)).empty(),
                        "a file has data past its end");
  }

  // Remembers a few of the directories on the way, or a deep tree would take quadratic time.
  void require_rooted(Overlay& tree) {
    if (rooted_.size() >= kMaxRootedDirectories) rooted_.clear();
    std::vector<InodeId> landmarks;
    size_t depth = 0;
    for (InodeId above = current_; above != InodeId::root && !rooted_.contains(above);) {
      if (depth % kLandmarkLevels == 0) landmarks.push_back(above);
      const auto directory = tree.find_inode(above);
      ByteReader::require(directory && ++depth < kMaxDirectoryDepth,
                          "no path leads to one of its directories");
      above = directory->parent;
    }
    rooted_.insert(landmarks.begin(), landmarks.end());
  }

  Store& store_;
  const TreeId parent_;
  const uint64_t secret_;
  StoredPages pages_{*store_.engine().metadata, store_.engine().loader};
  InodeId current_ = InodeId::none;
  Counts added_;
  uint64_t names_ = 0;
  std::unordered_set<InodeId> rooted_;
};

// Sets rows of the live tree, many in one edit. It keeps each file's count of pages itself.
class Installer {
 public:
  explicit Installer(Store& store) : store_(store) {}

  void set(const Key& key, const std::optional<Bytes>& value) {
    rows_.emplace_back(key, value);
    bytes_ += kBytesAroundTreeRow + (value ? value->size() : 0);
    if (bytes_ >= kBytesPerStep) commit();
  }

  void commit() {
    store_.change(Growth::by(std::exchange(bytes_, 0)), [&](Edit& edit) {
      edit.take_part_in_replacement();
      for (const auto& [key, value] : rows_) apply(edit, key, value);
    });
    rows_.clear();
  }

 private:
  static void apply(Edit& edit, const Key& key, const std::optional<Bytes>& value) {
    const InodeId id{key.parts[0]};
    const bool is_counted = key.table == Table::inodes || key.table == Table::chunks;
    auto present = is_counted ? edit.tree().find_inode(id) : std::nullopt;
    if (key.table == Table::inodes) {
      uint64_t& count = edit.transaction().change_superblock().inode_count;
      count = count + (value ? 1 : 0) - (present ? 1 : 0);
    }
    if (key.table == Table::inodes && value) {
      Inode inode = Inode::decode(*value);
      inode.data_pages = present ? present->data_pages : 0;
      inode.stored_bytes = present ? present->stored_bytes : 0;
      edit.put_inode(id, inode);
    } else if (key.table == Table::chunks && present) {
      edit.put_chunk(id, *present, ChunkIndex{key.parts[1]},
                     Chunk::decode(value.value_or(Bytes())));
      edit.put_inode(id, *present);
    } else if (value || edit.tree().get(key)) {
      edit.set_row(key, value);
    }
  }

  Store& store_;
  std::vector<std::pair<Key, std::optional<Bytes>>> rows_;
  size_t bytes_ = 0;
};

void count_row(Progress& rows, const ProgressCallback& progress) {
  if (rows.done++ % kIncomingRowsPerView == 0) progress(rows);
}

}  // namespace

void verify_incoming_tree(Store& store, TreeId parent, const ProgressCallback& progress) {
  Verifier verifier(store, parent);
  Progress rows{.phase = "checking", .unit = Progress::Unit::items};
  for_each_incoming(store, parent, [&](const RowChange& row) {
    count_row(rows, progress);
    verifier.add(row);
  });
  verifier.finish();
}

void install_incoming_tree(Store& store, const TreeChanges& undone,
                           const ProgressCallback& progress) {
  Installer installer(store);
  Progress rows{.phase = "applying", .unit = Progress::Unit::items};
  undone.for_each([&](const RowChange& row) {
    count_row(rows, progress);
    installer.set(row.key, row.before);
    return true;
  });
  for_each_incoming(store, std::nullopt, [&](const RowChange& row) {
    count_row(rows, progress);
    installer.set(row.key, row.after);
  });
  installer.commit();
}

}  // namespace dictfs::store
