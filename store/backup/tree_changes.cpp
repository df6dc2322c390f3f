#include "store/backup/tree_changes.h"

#include <algorithm>
#include <tuple>

#include "store/engine.h"

namespace dictfs::store {
namespace {

constexpr size_t kRowsPerView = 256;
constexpr SnapshotId kAfterAllSnapshots{kSnapshotLimit};

SnapshotId rank_of(SnapshotId id) {
  return id == SnapshotId::live ? kAfterAllSnapshots : id;
}

InodeId inode_limit_of(MetadataReader& reader, SnapshotId id) {
  if (id == SnapshotId::live) return reader.superblock().next_inode;
  const TreeView exists(reader, id);
  return reader.require<SnapshotInfo>(SnapshotInfo::key(id)).inode_limit;
}

// Recompression changes an inode's stored bytes in some trees and not in others.
bool is_same_row(Table table, std::optional<ByteView> before, std::optional<ByteView> after) {
  if (!before || !after) return !before && !after;
  if (std::ranges::equal(*before, *after)) return true;
  if (table != Table::inodes) return false;
  Inode one = Inode::decode(*before);
  const Inode other = Inode::decode(*after);
  one.stored_bytes = other.stored_bytes;
  return one == other;
}

// Compares rows in short views, and hands the differences on between them.
class Walk {
 public:
  Walk(Metadata& metadata, TreeId from, SnapshotId to, FunctionRef<bool(const RowChange&)> visit)
      : metadata_(metadata), from_(from), to_(to), visit_(visit) {}

  bool is_stopped() const { return is_stopped_; }

  void compare(const Key& key) {
    View& now = view();
    const auto before = now.from.get(key);
    const auto after = now.to.get(key);
    const auto copy = [](std::optional<ByteView> value) {
      return value ? std::optional(copy_of(*value)) : std::nullopt;
    };
    if (!is_same_row(key.table, before, after)) found_.push_back({key, copy(before), copy(after)});
    if (++rows_ == kRowsPerView) hand_on();
  }

  // For an inode that only one of the trees shows.
  void compare_all_of(InodeId id) {
    const auto before = view().from.find_inode(id);
    const auto inode = before ? before : view().to.find_inode(id);
    compare(Inode::key(id));
    if (!inode) return;
    const SnapshotId holder = before ? *from_ : to_;
    const auto compare_table = [&](Table table) {
      each_key(holder, KeyRange::prefix(table, id), [&](const Key& key) { compare(key); });
    };
    if (inode->is_directory()) compare_table(Table::entries);
    if (inode->is_regular()) compare_table(Table::chunks);
    if (inode->attribute_count > 0) compare_table(Table::attributes);
  }

  bool is_shown_by_both(InodeId id) {
    return view().from.get(Inode::key(id)) && view().to.get(Inode::key(id));
  }

  void each_key(SnapshotId tree, const KeyRange& range, FunctionRef<void(const Key&)> visit) {
    for (std::optional<KeyRange> rest = range; rest && !is_stopped_;) {
      const auto row = (tree == to_ ? view().all_to : *view().all_from).seek(*rest);
      if (!row) break;
      rest = rest->after(row->key);
      visit(row->key);
    }
  }

  void hand_on() {
    view_.reset();
    rows_ = 0;
    for (const RowChange& change : found_) is_stopped_ = is_stopped_ || !visit_(change);
    found_.clear();
  }

 private:
  struct View {
    View(Metadata& metadata, TreeId from_id, SnapshotId to_id)
        : reader(metadata), from(reader, from_id), to(reader, to_id), all_to(reader, to_id) {
      if (from_id) all_from.emplace(reader, *from_id);
    }

    MetadataReader reader;
    NamedTree from;
    NamedTree to;
    std::optional<TreeView> all_from;
    TreeView all_to;
  };

  View& view() { return view_ ? *view_ : view_.emplace(metadata_, from_, to_); }

  Metadata& metadata_;
  TreeId from_;
  SnapshotId to_;
  FunctionRef<bool(const RowChange&)> visit_;
  std::optional<View> view_;
  std::vector<RowChange> found_;
  size_t rows_ = 0;
  bool is_stopped_ = false;
};

}  // namespace

NamedTree::NamedTree(MetadataReader& reader, TreeId id) {
  if (id) view_.emplace(reader, *id);
}

bool NamedTree::shows(InodeId id) {
  if (id != last_asked_) shows_last_ = view_ && !view_->get(orphan_key(id));
  last_asked_ = id;
  return shows_last_;
}

std::optional<ByteView> NamedTree::get(const Key& key) {
  return shows(InodeId{key.parts[0]}) ? view_->get(key) : std::nullopt;
}

std::optional<Row> NamedTree::seek(const KeyRange& range) {
  return shows(InodeId{range.first.parts[0]}) ? view_->seek(range) : std::nullopt;
}

std::optional<Inode> NamedTree::find_inode(InodeId id) {
  return shows(id) ? view_->find_inode(id) : std::nullopt;
}

TreeChanges::TreeChanges(Store& store, TreeId from, SnapshotId to)
    : store_(store), from_(from), to_(to), newer_(to) {
  const TreeId older = from && rank_of(*from) > rank_of(to) ? std::exchange(newer_, *from) : from;
  store.engine().snapshots.hold_still([&] {
    store.view([&](MetadataReader& reader) {
      young_ = {Inode::key(older ? inode_limit_of(reader, *older) : InodeId::root),
                Inode::key(InodeId{number(inode_limit_of(reader, newer_)) - 1})};
    });
    if (!older) return;
    scan_history(store, rank_of(*older), rank_of(newer_), [&](MetadataReader&, const Key& version) {
      const Key key = history::row_of(version);
      if (key.parts[0] < young_.first.parts[0]) keys_.push_back(key);
    });
  });
  std::ranges::sort(keys_, {}, [](const Key& key) {
    return std::tuple(key.parts[0], key.table != Table::orphans, key.table, key.parts[1]);
  });
  keys_.erase(std::unique(keys_.begin(), keys_.end()), keys_.end());
}

bool TreeChanges::for_each(FunctionRef<bool(const RowChange&)> visit) const {
  Walk walk(*store_.engine().metadata, from_, to_, visit);
  InodeId done = InodeId::none;
  for (auto key = keys_.begin(); key != keys_.end() && !walk.is_stopped(); ++key) {
    const InodeId id{key->parts[0]};
    if (key->table != Table::orphans) {
      if (id != done) walk.compare(*key);
    } else if (!walk.is_shown_by_both(id)) {
      walk.compare_all_of(id);
      done = id;
    }
  }
  if (young_.first <= young_.last) {
    walk.each_key(newer_, young_,
                  [&](const Key& key) { walk.compare_all_of(InodeId{key.parts[0]}); });
  }
  walk.hand_on();
  return !walk.is_stopped();
}

void scan_history(Store& store, SnapshotId first, SnapshotId end,
                  FunctionRef<void(MetadataReader&, const Key& version)> visit) {
  if (first >= end) return;
  // Format 1 has no index.
  if (store.engine().recovered.stamp.is_format_1()) {
    return store.scan(KeyRange::prefix(Table::history),
                      [&](MetadataReader& reader, const Row& row) {
                        const SnapshotId id = history::snapshot_of(row.key);
                        if (id >= first && id < end) visit(reader, row.key);
                      });
  }
  const KeyRange range{Key(Table::history_index, first),
                       KeyRange::prefix(Table::history_index, number(end) - 1).last};
  store.scan(range, [&](MetadataReader& reader, const Row& row) {
    visit(reader, history::from_index_key(row.key));
  });
}

}  // namespace dictfs::store
