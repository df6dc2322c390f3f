// The rows of a file tree. docs/format.md gives their bytes. Every decode() takes untrusted bytes
// and throws a corruption error.
#pragma once

#include <sys/stat.h>

#include <optional>
#include <string>
#include <vector>

#include "codecs/policy.h"
#include "store/meta/schema.h"

namespace dictfs::store {

inline constexpr size_t kMaxNameBytes = 255;

// What the user has set on a file or directory. What is unset comes from the directories above.
struct PolicySettings {
  std::optional<codecs::Mode> mode;
  std::optional<codecs::DataType> type;
  std::optional<bool> learn;

  void inherit(const PolicySettings& above);
  bool operator==(const PolicySettings&) const = default;
};

inline bool is_file_type(uint32_t mode) {
  return S_ISREG(mode) || S_ISDIR(mode) || S_ISLNK(mode) || S_ISCHR(mode) || S_ISBLK(mode) ||
         S_ISFIFO(mode) || S_ISSOCK(mode);
}

struct Inode {
  uint32_t mode = 0;
  uint32_t uid = 0;
  uint32_t gid = 0;
  uint32_t links = 0;
  uint64_t size = 0;  // Of a directory, the number of its entries.
  uint64_t device = 0;
  Timestamp accessed;
  Timestamp modified;
  Timestamp changed;
  // A directory's parent (the root is its own). For a file, where it was last created or moved to,
  // which may be gone if it has other links.
  InodeId parent = InodeId::none;
  uint64_t data_pages = 0;  // Places in its chunks that are not holes.
  // The length of those pages' records. Only a guide: recompressing a shared page updates its
  // holders one by one.
  uint64_t stored_bytes = 0;
  uint32_t attribute_count = 0;
  PolicySettings settings;
  codecs::DataType guessed_type = codecs::DataType::unknown;
  std::string link_target;
  std::optional<Timestamp> born;  // Unknown for a file from format 1.
  uint32_t flags = 0;             // Linux's FS_*_FL bits, as chattr sets them.

  bool is_directory() const { return S_ISDIR(mode); }
  bool is_regular() const { return S_ISREG(mode); }
  void touch(Timestamp time) { modified = changed = time; }

  static Key key(InodeId id) { return Key(Table::inodes, id); }
  static Inode decode(ByteView value);
  Bytes encode() const;
  bool operator==(const Inode&) const = default;
};

// Entries and attributes are keyed by this hash of their name. It is also an entry's place in a
// listing, so it is positive as a signed number and leaves 0 to 2 for the start, "." and "..".
uint64_t name_hash(uint64_t store_id, std::string_view name);

// False for what cannot be one component of a path.
bool is_valid_name(std::string_view name);

struct Entry {
  std::string name;
  InodeId inode = InodeId::none;
  uint32_t type = 0;  // The S_IFMT bits of the inode's mode.

  static Entry decode(ByteView value);
  Bytes encode() const;
};

struct Attribute {
  std::string name;
  Bytes value;

  static Attribute decode(ByteView stored);
  Bytes encode() const;
};

// The block map of kChunkPages consecutive pages of a file. One that is all holes has no row.
class Chunk {
 public:
  PageRef at(size_t place) const { return place < pages_.size() ? pages_[place] : PageRef(); }
  void set(size_t place, PageRef page);
  // Up to the last page that is not a hole.
  std::span<const PageRef> pages() const { return pages_; }
  size_t data_pages() const;

  static Key key(InodeId inode, ChunkIndex index) { return Key(Table::chunks, inode, index); }
  static Chunk decode(ByteView value);
  Bytes encode() const;

 private:
  std::vector<PageRef> pages_;
};

inline Key orphan_key(InodeId inode) {
  return Key(Table::orphans, inode);
}

// A history row holds what a tree row was, or that there was none, when `snapshot` was the newest
// and the row first changed. It serves that snapshot and the older ones back to the previous row.
namespace history {

Key key(const Key& row, SnapshotId snapshot);
// The versions of `row` from `snapshot` on.
KeyRange versions(const Key& row, SnapshotId snapshot);
// Throws a corruption error if the key names no tree table.
Key row_of(const Key& history_key);
inline SnapshotId snapshot_of(const Key& history_key) {
  return SnapshotId{history_key.parts[3]};
}
// The row of Table::history_index that stands for a history row, and the reverse.
Key index_key(const Key& history_key);
Key from_index_key(const Key& index_key);
Bytes encode(std::optional<ByteView> value);
std::optional<ByteView> decode(ByteView stored);

}  // namespace history

}  // namespace dictfs::store
