#include "fs/clone.h"

#include <fmt/core.h>

#include <cerrno>
#include <map>

#include "fs/flags.h"

namespace dictfs::fs {
namespace {

using store::Edit;
using store::Entry;
using store::Inode;
using store::KeyRange;
using store::Row;
using store::SnapshotId;
using store::Table;
using store::Timestamp;
using store::TreeView;

constexpr size_t kEntriesPerView = 256;
// A step ends with the row that takes it past this, which may be an attribute of 64 KiB.
constexpr size_t kStepBytes = 4 * kKiB;
constexpr size_t kBytesAroundRow = 128;

// One file on its way. It is an orphan until it has all its rows, so a crash leaves no half of it.
struct Copy {
  InodeId source;
  InodeId directory;
  std::string name;
  InodeId id = InodeId::none;
  Inode original;
  std::vector<KeyRange> rest;
  bool is_named = false;
};

class Cloner {
 public:
  Cloner(Filesystem& filesystem, SnapshotId snapshot, const ProgressCallback& progress)
      : filesystem_(filesystem), snapshot_(snapshot), progress_(progress) {}

  CloneResult run(InodeId source, InodeId directory, std::string_view name) {
    top_ = directory;
    copy({source, directory, std::string(name)});
    while (!waiting_.empty()) {
      const auto [from, to] = waiting_.back();
      waiting_.pop_back();
      copy_entries(from, to);
    }
    return result_;
  }

 private:
  void copy_entries(InodeId from, InodeId to) {
    uint64_t unseen = 0;
    for (std::optional rest = KeyRange::prefix(Table::entries, from); rest;) {
      std::vector<Entry> entries;
      filesystem_.store().view([&](store::MetadataReader& reader) {
        TreeView tree(reader, snapshot_);
        if (rest->first.parts[1] == 0) unseen = tree.inode(from).size;
        rest = scan(tree, *rest, [&](const Row& row) {
          entries.push_back(Entry::decode(row.value));
          return entries.size() < kEntriesPerView;
        });
      });
      unseen -= entries.size();
      for (Entry& entry : entries) copy({entry.inode, to, std::move(entry.name)});
    }
    ByteReader::require(unseen == 0, "a directory has lost entries; run \"dictfs fsck\"");
  }

  void copy(Copy file) {
    const auto linked = linked_.find(file.source);
    const bool is_new = linked == linked_.end();
    if (!is_new) file.id = linked->second;
    InodeId orphan = InodeId::none;
    try {
      while (!file.is_named) {
        progress_({"cloning", result_.inodes, 0, Progress::Unit::items});
        filesystem_.store().change(store::Growth::by(kStepBytes + kMaxAttributeBytes),
                                   [&](Edit& edit) { step(edit, file); });
        if (is_new) orphan = file.id;
      }
    } catch (const Error&) {
      if (orphan != InodeId::none) filesystem_.holds().orphan(orphan);
      throw;
    }
    if (filesystem_.holds().is_held(file.directory)) {
      filesystem_.tell_observer([&](CacheObserver& cache) {
        cache.name_changed({file.directory}, file.name);
        if (!is_new) cache.status_changed({file.id});
      });
    }
    if (!is_new) return;
    ++result_.inodes;
    if (file.original.is_regular()) result_.bytes += file.original.size;
    if (file.original.is_directory()) {
      waiting_.emplace_back(file.source, file.id);
    } else if (file.original.links > 1) {
      linked_[file.source] = file.id;
    }
  }

  Inode begin(Edit& edit, Copy& file) const {
    Inode inode = file.original = TreeView(edit.transaction(), snapshot_).inode(file.source);
    file.id = edit.allocate_inode();
    if (inode.attribute_count > 0)
      file.rest.push_back(KeyRange::prefix(Table::attributes, file.source));
    if (inode.data_pages > 0) file.rest.push_back(KeyRange::prefix(Table::chunks, file.source));
    if (inode.is_directory()) inode.size = 0;
    inode.links = inode.attribute_count = 0;
    inode.data_pages = inode.stored_bytes = 0;
    inode.parent = file.directory;
    inode.born = Timestamp::now();
    inode.flags &= ~kProtectingFlags;
    return inode;
  }

  void copy_some_rows(Edit& edit, Copy& file, Inode& inode) const {
    TreeView tree(edit.transaction(), snapshot_);
    for (size_t bytes = 0; !file.rest.empty() && bytes < kStepBytes;) {
      const auto rest = scan(tree, file.rest.back(), [&](const Row& row) {
        bytes += kBytesAroundRow + row.value.size();
        if (row.key.table == Table::chunks) {
          edit.put_chunk(file.id, inode, store::ChunkIndex{row.key.parts[1]},
                         store::Chunk::decode(row.value));
        } else {
          edit.put_attribute(file.id, store::Attribute::decode(row.value));
          ++inode.attribute_count;
        }
        return bytes < kStepBytes;
      });
      file.rest.pop_back();
      if (rest) file.rest.push_back(*rest);
    }
    ByteReader::require(
        !file.rest.empty() || (inode.data_pages == file.original.data_pages &&
                               inode.attribute_count == file.original.attribute_count),
        "a file has lost pages or attributes; run \"dictfs fsck\"");
  }

  void give_name(Edit& edit, const Copy& file, Inode& inode) const {
    auto directory = edit.tree().find_inode(file.directory);
    if (!directory || directory->links == 0) {
      throw Error::refused(ENOENT, "a folder of the destination has been removed");
    }
    require_none_of(kImmutable, *directory);
    if (edit.tree().find_entry(file.directory, file.name)) {
      throw Error::refused(EEXIST, fmt::format("\"{}\" already exists", file.name));
    }
    edit.put_entry(file.directory, {file.name, file.id, inode.mode & S_IFMT});
    inode.links += inode.is_directory() ? 2 : 1;
    inode.changed = Timestamp::now();
    ++directory->size;
    directory->links += inode.is_directory() ? 1 : 0;
    if (file.directory == top_) directory->touch(inode.changed);
    edit.put_inode(file.directory, *directory);
  }

  void step(Edit& edit, Copy& file) const {
    const bool is_first = file.id == InodeId::none;
    std::optional<Inode> inode = is_first ? begin(edit, file) : edit.tree().find_inode(file.id);
    const bool was_orphan = !is_first && !file.rest.empty();
    if (!inode || (!is_first && !was_orphan && inode->links == 0)) {
      throw Error::refused(ENOENT, "a file of the destination has been removed");
    }
    if (!file.rest.empty()) copy_some_rows(edit, file, *inode);
    file.is_named = file.rest.empty();
    if (file.is_named) give_name(edit, file, *inode);
    if (file.is_named == was_orphan) {
      edit.set_row(store::orphan_key(file.id), was_orphan ? std::nullopt : std::optional(Bytes()));
    }
    edit.put_inode(file.id, *inode);
  }

  Filesystem& filesystem_;
  const SnapshotId snapshot_;
  const ProgressCallback& progress_;
  InodeId top_ = InodeId::none;
  std::vector<std::pair<InodeId, InodeId>> waiting_;  // Directories and their empty copies.
  std::map<InodeId, InodeId> linked_;                 // Files with several names, likewise.
  CloneResult result_;
};

}  // namespace

CloneResult clone(Filesystem& filesystem, std::string_view source, std::string_view destination,
                  const ProgressCallback& progress) {
  Browser& browser = filesystem.browser();
  const FileId from = browser.resolve(source).id;
  if (from == kSnapshotsFolder) {
    throw Error::refused(EINVAL, "the folder of all snapshots cannot be cloned; name one of them");
  }
  const size_t name_start = destination.rfind('/') + 1;
  const std::string_view name = destination.substr(name_start);
  const Status directory = browser.resolve(destination.substr(0, name_start));
  if (!directory.inode.is_directory()) throw Error::refused(ENOTDIR);
  if (name.empty() || browser.look_up(directory.id, name)) {
    throw Error::refused(EEXIST, fmt::format("\"{}\" already exists; remove it, or choose another "
                                             "name",
                                             destination));
  }
  if (!store::is_valid_name(name)) throw Error::refused(EINVAL);
  if (!directory.id.is_live()) {
    throw Error::refused(EROFS, "the destination is among the snapshots, which are read-only");
  }
  CloneResult result;
  const auto copy_from = [&](SnapshotId snapshot) {
    const bool exists = filesystem.store().view([&](store::MetadataReader& reader) {
      return TreeView(reader, snapshot).find_inode(from.inode).has_value();
    });
    if (!exists) throw Error::refused(ENOENT, "the source has been removed");
    result = Cloner(filesystem, snapshot, progress).run(from.inode, directory.id.inode, name);
  };
  from.is_live() ? filesystem.store().with_temporary_snapshot(copy_from) : copy_from(from.snapshot);
  filesystem.store().sync();
  return result;
}

}  // namespace dictfs::fs
