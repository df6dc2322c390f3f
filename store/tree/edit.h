#pragma once

#include <functional>
#include <vector>

#include "store/tree/ledger.h"
#include "store/tree/tree_view.h"

namespace dictfs::store {

// What an edit works on.
struct EditTarget {
  Metadata& metadata;
  // Hears of each erased dictionary, with the metadata lock held.
  std::function<void(const Ledger::DroppedDictionary&)> on_dictionary_dropped;
  // Hears by how many pages a chunk of the live tree has grown, likewise.
  std::function<void(InodeId, ChunkIndex, int64_t pages)> on_chunk_changed;
};

// A snapshot's number and inode limit. The default stands for there being none.
struct SnapshotBounds {
  SnapshotId id = SnapshotId::live;
  InodeId inode_limit = InodeId::none;
};

// One atomic change to the live tree, undone unless commit() is reached. It keeps old rows for the
// snapshots that need them, and all counts right. Holds the metadata lock until it is destroyed.
class Edit {
 public:
  explicit Edit(const EditTarget& target);

  TreeView& tree() { return tree_; }
  // For rows outside kTreeTables.
  Transaction& transaction() { return transaction_; }
  Ledger& ledger() { return ledger_; }

  // While Superblock::restoring is set, only edits that have called this may change the tree. The
  // others get a refusal (EBUSY).
  void take_part_in_replacement() { is_replacing_ = true; }

  // Takes the next inode number; the caller puts the inode.
  InodeId allocate_inode();
  void put_inode(InodeId id, const Inode& inode);
  // Erases the inode and its orphan mark. It must have no other rows left.
  void erase_inode(InodeId id);
  // The caller keeps Inode::size and Inode::attribute_count.
  void put_entry(InodeId directory, const Entry& entry);
  void erase_entry(InodeId directory, std::string_view name);
  void put_attribute(InodeId inode, const Attribute& attribute);
  void erase_attribute(InodeId inode, std::string_view name);
  // Updates the page counts in `inode`, which the caller puts.
  void put_chunk(InodeId id, Inode& inode, ChunkIndex index, const Chunk& chunk);
  // Sets or erases any row of kTreeTables, with the page references that a chunk holds.
  void set_row(const Key& key, std::optional<Bytes> value);
  // For a history row whose snapshot has been deleted: hands it down to `earlier`, the snapshot
  // before, if that sees it, or else erases it.
  void retire_history(const Key& version, SnapshotBounds earlier);
  // Changes a chunk of the latest snapshot alone, which follows `earlier`.
  void change_latest_snapshot(SnapshotBounds earlier, InodeId id, ChunkIndex index,
                              FunctionRef<void(Chunk&)> change);

  void commit();

 private:
  struct PageChange {
    int64_t pages = 0;
    int64_t stored_bytes = 0;

    void apply_to(Inode& inode) const;
  };
  struct ChunkChange {
    InodeId inode;
    ChunkIndex index;
    int64_t pages;
  };

  PageChange move_references(const Chunk& from, const Chunk& to);
  void keep_for_snapshots(const Key& key, bool erasing);
  void add_history(const Key& row, SnapshotId snapshot, std::optional<ByteView> value);
  void erase_history(const Key& version);
  Bytes history_at(const Key& version);
  // Gives `earlier` a copy of the version, if it sees it.
  void hand_down(const Key& version, SnapshotBounds earlier);
  template <typename Value>
  void put_named(Table table, InodeId inode, const Value& value);

  const EditTarget& target_;
  Transaction transaction_;
  TreeView tree_;
  Ledger ledger_;
  std::vector<ChunkChange> chunk_changes_;
  bool is_replacing_ = false;
};

}  // namespace dictfs::store
