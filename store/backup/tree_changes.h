// The rows in which two trees of a store differ.
#pragma once

#include <optional>
#include <set>
#include <vector>

#include "store/store.h"

namespace dictfs::store {

// A snapshot, the live tree, or with no value a tree that has no rows at all.
using TreeId = std::optional<SnapshotId>;

// A tree without its orphans, which no path leads to. Lives no longer than its reader.
class NamedTree {
 public:
  // Throws a refusal (ESTALE) if the snapshot has been deleted.
  NamedTree(MetadataReader& reader, TreeId id);

  std::optional<ByteView> get(const Key& key);
  // The range must be of one inode.
  std::optional<Row> seek(const KeyRange& range);
  std::optional<Inode> find_inode(InodeId id);

 private:
  bool shows(InodeId id);

  std::optional<TreeView> view_;
  InodeId last_asked_ = InodeId::none;
  bool shows_last_ = false;
};

struct RowChange {
  Key key;
  std::optional<Bytes> before;
  std::optional<Bytes> after;

  InodeId inode() const { return InodeId{key.parts[0]}; }
};

// Whether two inodes of one number are one file. A forced receive can give a number to another.
inline bool is_same_file(const Inode& one, const Inode& other) {
  return (one.mode & S_IFMT) == (other.mode & S_IFMT) && one.born == other.born;
}

// Takes time in proportion to what changed between the two, whatever their size. Changes that are
// made to a live tree meanwhile may be missed.
class TreeChanges {
 public:
  TreeChanges(Store& store, TreeId from, SnapshotId to);

  // In order of inode, table and key, until `visit` returns false. Holds no lock during `visit`.
  // Returns whether it reached the end.
  bool for_each(FunctionRef<bool(const RowChange&)> visit) const;
  bool is_empty() const {
    return for_each([](const RowChange&) { return false; });
  }

 private:
  Store& store_;
  TreeId from_;
  SnapshotId to_;
  SnapshotId newer_;
  // The rows of older inodes that may differ. An orphan's row stands for all of its inode's.
  std::vector<Key> keys_;
  // The inodes that only the newer tree can have.
  KeyRange young_;
};

// Visits the keys of the history rows whose snapshot is from `first` up to `end`. For use inside
// Snapshots::hold_still().
void scan_history(Store& store, SnapshotId first, SnapshotId end,
                  FunctionRef<void(MetadataReader&, const Key& version)> visit);

}  // namespace dictfs::store
