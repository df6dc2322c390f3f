// Tables and their keys. A key is a short tuple of numbers.
#pragma once

#include <array>
#include <compare>
#include <cstdint>
#include <optional>
#include <string>

#include "base/bytes.h"
#include "store/common/ids.h"

namespace dictfs::store {

// Stored numbers. The key of each is given beside it.
enum class Table : uint8_t {
  settings = 0,            // Setting
  inodes = 1,              // inode
  entries = 2,             // directory inode, hash of the name
  chunks = 3,              // inode, chunk index
  attributes = 4,          // inode, hash of the name
  orphans = 5,             // inode
  history = 6,             // table, inode, second key part or 0, snapshot
  snapshots = 7,           // snapshot
  runs = 8,                // run
  placements = 9,          // segment, offset
  segments = 10,           // segment
  dictionaries = 11,       // dictionary
  dictionary_bodies = 12,  // 0 (or 1 for the twin of format 1), dictionary
  dedup = 13,              // highest page hash that the bucket may hold
  history_index = 14,      // snapshot, table, inode, second key part or 0
  hooks = 15,              // run
  incoming = 16,           // kind, and three parts that depend on it
};
inline constexpr size_t kTableCount = 17;
// Any table after these may be absent from a database, and is then empty.
inline constexpr size_t kFormat1TableCount = 14;

// Rows that only save work or space. They are kept out of the journal and the metadata log.
constexpr bool is_hint(Table table) {
  return table == Table::dedup || table == Table::hooks;
}

// The tables that make up a file tree. Snapshots keep their old rows in Table::history.
inline constexpr std::array<Table, 5> kTreeTables = {Table::inodes, Table::entries, Table::chunks,
                                                     Table::attributes, Table::orphans};

enum class Setting : uint64_t { stamp = 0, superblock = 1, default_options = 2 };

const char* name_of(Table table);
size_t key_parts_of(Table table);

// Takes ids and plain numbers alike. Unused parts are 0.
struct Key {
  Key() = default;
  template <typename... Parts>
  explicit Key(Table in_table, Parts... values)
      : table(in_table), parts{static_cast<uint64_t>(values)...} {}

  // The next possible key of the table; nothing after the last.
  std::optional<Key> successor() const;
  auto operator<=>(const Key&) const = default;

  Table table = Table::settings;
  std::array<uint64_t, 4> parts{};
};

// "chunks/12/0", for messages.
std::string to_string(const Key& key);

// Both ends are included, and are in one table.
struct KeyRange {
  // All keys of `table` that start with these parts.
  template <typename... Parts>
  static KeyRange prefix(Table table, Parts... values) {
    KeyRange range{Key(table, values...), Key(table, values...)};
    for (size_t i = sizeof...(values); i < range.last.parts.size(); ++i) {
      range.last.parts[i] = UINT64_MAX;
    }
    return range;
  }

  KeyRange from(const Key& new_first) const { return {new_first, last}; }
  // What is left after `key`; nothing if that is the end.
  std::optional<KeyRange> after(const Key& key) const;

  Key first;
  Key last;
};

// A key's stored form, which sorts bytewise as the key does.
class KeyBytes {
 public:
  explicit KeyBytes(const Key& key);
  ByteView view() const { return {bytes_.data(), size_}; }

 private:
  std::array<uint8_t, 36> bytes_{};
  size_t size_ = 0;
};

// Throws a corruption error.
Key decode_key(Table table, ByteView bytes);

// The value is borrowed from whatever produced the row.
struct Row {
  Key key;
  ByteView value;
};

// The checksum that is stored after each value.
uint32_t row_checksum(Table table, ByteView key, ByteView value);
// Checks a stored value and takes its checksum off. Nothing if it is damaged.
std::optional<ByteView> unseal_value(Table table, ByteView key, ByteView stored);

}  // namespace dictfs::store
