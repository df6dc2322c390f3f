#pragma once

#include <functional>
#include <span>
#include <vector>

#include "store/check/inspection.h"
#include "store/tree/tree_view.h"

namespace dictfs::store::check {

struct Tree {
  SnapshotId id = SnapshotId::live;
  InodeId inode_limit{kInodeLimit};

  // Orders the trees by age.
  uint64_t rank() const { return id == SnapshotId::live ? UINT64_MAX : number(id); }
};

// The snapshots and the live tree, and which rows they share. The snapshots' inode limits must not
// fall from one to the next.
class TreeSeries {
 public:
  explicit TreeSeries(Inspection& inspection);

  // Oldest first; the live tree is last.
  std::span<const Tree> trees() const { return trees_; }
  // The trees that see a stored row, which is a history row or one of the live tree.
  std::span<const Tree> trees_seeing(const Key& stored) const;
  // Calls visit(key, trees that see it) for each history row.
  void each_version(const std::function<void(const Key&, std::span<const Tree>)>& visit) const;

  // Sets or erases a row for one tree alone; page references are not kept. True if the tree before
  // it shared the row and so has been given a version of its own.
  bool set_row(SnapshotId tree, const Key& key, std::optional<Bytes> value) const;

 private:
  std::span<const Tree> between(uint64_t after_rank, uint64_t last_rank, uint64_t inode) const;

  Inspection& inspection_;
  std::vector<Tree> trees_;
};

}  // namespace dictfs::store::check
