// The numbers that name things in a store. Runs, inodes and snapshots never reuse theirs.
#pragma once

#include <compare>
#include <cstdint>
#include <type_traits>

#include "codecs/window.h"

namespace dictfs::store {

enum class InodeId : uint64_t { none = 0, root = 1 };
enum class PageIndex : uint64_t {};
enum class ChunkIndex : uint64_t {};
enum class RunId : uint64_t { none = 0 };
enum class SegmentId : uint64_t { none = 0 };
// Stored numbers. Each kind has a series of segment numbers of its own.
enum class SegmentKind : uint8_t { data = 0, metadata = 1 };
enum class SnapshotId : uint64_t { live = 0 };
using codecs::DictionaryId;

template <typename Id>
requires std::is_enum_v<Id>
constexpr uint64_t number(Id id) {
  return static_cast<uint64_t>(id);
}

template <typename Id>
requires std::is_enum_v<Id>
constexpr Id advance(Id id, uint64_t steps = 1) {
  return static_cast<Id>(number(id) + steps);
}

inline constexpr size_t kRunSlots = codecs::kRunPages;
inline constexpr size_t kChunkPages = 128;
inline constexpr uint64_t kChunkBytes = kChunkPages * kPageBytes;

// An inode and a snapshot number fit one positive 64-bit node number together.
inline constexpr unsigned kInodeBits = 40;
inline constexpr uint64_t kInodeLimit = uint64_t{1} << kInodeBits;
inline constexpr uint64_t kSnapshotLimit = uint64_t{1} << (63 - kInodeBits);
inline constexpr uint64_t kRunLimit = uint64_t{1} << 42;
inline constexpr uint64_t kMaxFileBytes = uint64_t{1} << 60;

constexpr PageIndex page_at(uint64_t offset) {
  return PageIndex{offset / kPageBytes};
}
// The first page that starts at or after `offset`.
constexpr PageIndex page_from(uint64_t offset) {
  return PageIndex{divide_up(offset, kPageBytes)};
}
constexpr uint64_t offset_of(PageIndex page) {
  return number(page) * kPageBytes;
}
constexpr ChunkIndex chunk_of(PageIndex page) {
  return ChunkIndex{number(page) / kChunkPages};
}
constexpr size_t place_in_chunk(PageIndex page) {
  return number(page) % kChunkPages;
}
constexpr PageIndex first_page_of(ChunkIndex chunk) {
  return PageIndex{number(chunk) * kChunkPages};
}

// Names one stored page. The content behind a name never changes, though its record may move or be
// encoded anew. The default value is a hole.
class PageRef {
 public:
  constexpr PageRef() = default;
  constexpr explicit PageRef(uint64_t bits) : bits_(bits) {}
  constexpr PageRef(RunId run, size_t slot) : bits_(number(run) * kRunSlots + slot) {}

  constexpr bool is_hole() const { return bits_ == 0; }
  constexpr RunId run() const { return RunId{bits_ / kRunSlots}; }
  constexpr size_t slot() const { return bits_ % kRunSlots; }
  constexpr uint64_t bits() const { return bits_; }
  constexpr bool operator==(const PageRef&) const = default;

 private:
  uint64_t bits_ = 0;
};

// A file of the live tree or of a snapshot.
struct FileId {
  InodeId inode = InodeId::none;
  SnapshotId snapshot = SnapshotId::live;

  constexpr bool is_live() const { return snapshot == SnapshotId::live; }
  constexpr uint64_t bits() const { return number(snapshot) << kInodeBits | number(inode); }
  static constexpr FileId from_bits(uint64_t bits) {
    return {InodeId{bits % kInodeLimit}, SnapshotId{bits >> kInodeBits}};
  }
  constexpr bool operator==(const FileId&) const = default;
};

}  // namespace dictfs::store
