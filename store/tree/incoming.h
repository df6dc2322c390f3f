// The rows of Table::incoming: a snapshot that is being received. They are part of no tree, so they
// can wait there for any time. docs/format.md gives their bytes.
#pragma once

#include "store/tree/edit.h"

namespace dictfs::store::incoming {

// Stored numbers: the first part of a key. Every value is as history::encode() gives it.
enum class Kind : uint64_t { state = 0, dictionary = 1, run = 2, tree_row = 3 };

// Without this row, the others are left over and are to be erased.
inline Key state_key() {
  return Key(Table::incoming, Kind::state);
}
// These two take the sender's numbers. A run's value is a chunk that says which page of this store
// stands for each of its slots.
inline Key dictionary_key(DictionaryId id) {
  return Key(Table::incoming, Kind::dictionary, id);
}
inline Key run_key(RunId id) {
  return Key(Table::incoming, Kind::run, id);
}
// What a tree row is to become. These sort by inode.
inline Key key(const Key& row) {
  return Key(Table::incoming, Kind::tree_row, row.parts[0], row.table, row.parts[1]);
}
// Throws a corruption error if the key names no tree table.
Key row_of(const Key& incoming_key);

// Whether the row's value is a chunk, which holds references.
bool holds_pages(const Key& incoming_key);

// These keep the references right.
void put(Edit& edit, const Key& incoming_key, std::optional<ByteView> value);
void erase(Edit& edit, const Key& incoming_key);

}  // namespace dictfs::store::incoming
