#pragma once

#include <unordered_map>
#include <utility>
#include <vector>

#include "store/check/tree_series.h"

namespace dictfs::store::check {

// What the rows of one tree say about an inode, apart from the inode's own row.
struct Tally {
  uint64_t pages = 0;
  uint64_t holders : 40 = 0;  // The XOR of the directories that name it.
  uint64_t types : 20 = 0;    // The sum of the types that they give it, modulo this width.
  uint64_t is_orphan : 1 = 0;
  uint64_t is_touched : 1 = 0;
  uint32_t names = 0;
  uint32_t entries = 0;
  uint32_t subdirectories = 0;
  uint32_t attributes = 0;

  // The S_IFMT bits that its names agree on, if they do.
  uint32_t named_type() const;
  bool names_agree_with(uint32_t mode) const;
};

// Keeps the tallies of one tree after another, from the live one back to the oldest snapshot. Each
// step reads only the rows in which two neighbours differ, so the cost of all trees together is
// that of the stored rows.
class TreeCensus {
 public:
  // Starts at the live tree, with every inode touched.
  explicit TreeCensus(Inspection& inspection);

  const Tree& tree() const { return series_.trees()[index_]; }
  TreeView& view() { return *view_; }
  const Tally& tally(InodeId id) { return tallies_[id]; }
  uint64_t inode_count() const { return inode_count_; }

  // The inodes whose rows or tallies have changed since forget_touched(). Grows with set_row().
  const std::vector<InodeId>& touched() const { return touched_; }
  void forget_touched();
  // The entries and attributes, met since the last call, whose keys are not their names' hashes.
  std::vector<Key> take_misfiled() { return std::exchange(misfiled_, {}); }

  // Changes this tree alone.
  void set_row(const Key& key, std::optional<Bytes> value);
  // False if this is the oldest tree.
  bool step_back();

 private:
  // A third of the size of a Key.
  struct PackedKey {
    uint64_t table : 8;
    uint64_t inode : 56;
    uint64_t second;
  };

  Tally& touch(InodeId id);
  void count(const Key& key, std::optional<ByteView> value, int sign);
  void note_difference(size_t tree_index, const Key& key);

  Inspection& inspection_;
  TreeSeries series_;
  size_t index_;
  std::optional<TreeView> view_;
  // For each snapshot, the rows in which it differs from the next tree.
  std::vector<std::vector<PackedKey>> differences_;
  std::unordered_map<InodeId, Tally> tallies_;
  std::vector<InodeId> touched_;
  std::vector<Key> misfiled_;
  uint64_t inode_count_ = 0;
};

}  // namespace dictfs::store::check
