#pragma once

#include <functional>
#include <mutex>

#include "store/tree/ledger.h"
#include "store/tree/tree_view.h"

namespace dictfs::store {

// What an edit works on.
struct EditTarget {
  Metadata& metadata;
  // Hears of each erased dictionary, with the metadata lock held.
  std::function<void(const Ledger::DroppedDictionary&)> on_dictionary_dropped;
};

// One atomic change to the live tree, undone unless commit() is reached. It keeps old rows for the
// snapshots that need them, and all counts right. Holds the metadata lock until it is destroyed.
class Edit {
 public:
  // `gate`, if given, is released after the metadata lock.
  explicit Edit(const EditTarget& target, std::unique_lock<std::mutex> gate = {});

  TreeView& tree() { return tree_; }
  // For rows outside kTreeTables.
  Transaction& transaction() { return transaction_; }
  Ledger& ledger() { return ledger_; }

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
  // Erases a history row, likewise.
  void erase_history(const Row& row);

  void commit();

 private:
  struct PageChange {
    int64_t pages = 0;
    int64_t stored_bytes = 0;
  };

  PageChange move_references(const Chunk& from, const Chunk& to);
  void keep_for_snapshots(const Key& key, bool erasing);
  template <typename Value>
  void put_named(Table table, InodeId inode, const Value& value);

  const EditTarget& target_;
  std::unique_lock<std::mutex> gate_;
  Transaction transaction_;
  TreeView tree_;
  Ledger ledger_;
};

}  // namespace dictfs::store
