// The rows that describe the store as a whole. docs/format.md gives their bytes. Every decode()
// takes untrusted bytes and throws a corruption error.
#pragma once

#include <string>
#include <vector>

#include "base/serial.h"
#include "codecs/method.h"
#include "store/common/uuid.h"
#include "store/meta/key.h"

namespace dictfs::store {

struct Timestamp {
  int64_t seconds = 0;
  uint32_t nanoseconds = 0;

  static Timestamp now();
  // Seconds are stored as the difference from `base_seconds`.
  static Timestamp decode(ByteReader& in, int64_t base_seconds);
  void encode(ByteWriter& out, int64_t base_seconds) const;
  auto operator<=>(const Timestamp&) const = default;
};

struct Superblock {
  uint64_t store_id = 0;  // Random; seeds record checksums and name hashes.
  InodeId next_inode = advance(InodeId::root);
  RunId next_run{1};
  SegmentId next_segment{1};
  DictionaryId next_dictionary{1};
  SnapshotId next_snapshot{1};
  uint64_t inode_count = 1;    // In the live tree.
  uint64_t segment_bytes = 0;  // The sums of SegmentInfo's fields.
  uint64_t live_bytes = 0;
  uint64_t dead_base_bytes = 0;  // The sum of Run::dead_base_bytes().
  // The newest snapshot and its inode_limit, or zeros.
  SnapshotId latest_snapshot = SnapshotId::live;
  InodeId latest_inode_limit = InodeId::none;
  // Long work that the next open must finish.
  SnapshotId restoring = SnapshotId::live;
  bool sweep_pending = false;
  // The latest snapshot has no row yet, as it is waiting for pages. The next open gives it up.
  bool snapshot_unfinished = false;
  SegmentId sealed_below = SegmentId::none;  // No segment before this one waits to be sealed.

  static Key key() { return Key(Table::settings, Setting::superblock); }
  static Superblock decode(ByteView value);
  Bytes encode() const;
  bool operator==(const Superblock&) const = default;
};

inline Key default_options_key() {
  return Key(Table::settings, Setting::default_options);
}

struct SnapshotInfo {
  std::string name;
  Timestamp created;
  InodeId inode_limit = InodeId::none;  // Inodes from here on are younger than the snapshot.
  uint64_t inode_count = 0;
  Uuid uuid;                      // Nil in format 1.
  RunId run_limit = RunId::none;  // It has no page of a run from here on. None if unknown.
  bool is_received = false;
  bool is_temporary = false;  // Some operation's own. Users do not see it, and an open deletes it.

  static Key key(SnapshotId id) { return Key(Table::snapshots, id); }
  // For a row whose UUID is nil. Not random, so that copies of a store agree, converted or not.
  static Uuid derive_uuid(uint64_t store_id, const Key& key, ByteView value) {
    return Uuid::derive(value, store_id ^ key.parts[0]);
  }
  static SnapshotInfo decode(ByteView value);
  Bytes encode() const;
};

inline constexpr size_t kSegmentHeaderBytes = 48;

struct SegmentInfo {
  uint64_t length_bytes = 0;  // Up to the end of the last record.
  uint64_t live_bytes = 0;    // In records that some page needs.
  bool has_header = false;    // All have, but those from format 1.
  bool is_sealed = false;

  uint64_t record_bytes() const {
    return length_bytes - std::min<uint64_t>(length_bytes, has_header ? kSegmentHeaderBytes : 0);
  }
  uint64_t garbage_bytes() const { return record_bytes() - std::min(record_bytes(), live_bytes); }
  static Key key(SegmentId id) { return Key(Table::segments, id); }
  static SegmentInfo decode(ByteView value);
  Bytes encode() const;
};

inline constexpr uint64_t kMaxSegmentOffset = uint64_t{1} << 48;

struct Position {
  SegmentId segment = SegmentId::none;
  uint64_t offset = 0;

  Position operator+(uint64_t bytes) const { return {segment, offset + bytes}; }
  auto operator<=>(const Position&) const = default;
};

// Up to kRunSlots pages, whose records lie back to back in a segment. A record holds a group of one
// to four pages, and stays whole for as long as any of them is needed.
struct Run {
  struct Slot {
    uint16_t record_bytes = 0;  // Its share of the record; 0 once compaction has dropped that.
    // A copy of the record's descriptor, so that counting needs no I/O. Unset in a dead record.
    codecs::MethodId method = codecs::MethodId::raw;
    bool follows = false;  // It is in one group with the slot before.
    DictionaryId dictionary = DictionaryId::none;
    uint64_t references = 0;  // Places in chunks, live or in history. At 0 it is dead for good.
    uint64_t dependents = 0;  // Stored groups that have it as a base.
    codecs::Bases bases;      // The group's, in its first slot.

    bool is_needed() const { return references > 0 || dependents > 0; }
    bool operator==(const Slot&) const = default;
  };
  struct Group {
    size_t first = 0;
    size_t end = 0;
  };

  Position position;
  uint8_t effort = 0;
  bool is_private = false;  // Kept out of learning, so no page of it becomes a base.
  std::vector<Slot> slots;

  // Recompression in a mode tries harder than writing in it, and less than the next mode.
  static uint8_t effort_of(codecs::Mode mode, bool recompressed) {
    return static_cast<uint8_t>(2 * number(mode) + (recompressed ? 1 : 0));
  }
  codecs::Mode mode() const { return std::min(codecs::Mode(effort / 2), codecs::Mode::archive); }
  Group group_of(size_t slot) const;
  std::span<const Slot> slots_of(Group group) const {
    return std::span(slots).subspan(group.first, group.end - group.first);
  }
  const codecs::Bases& bases_of(size_t slot) const { return slots[group_of(slot).first].bases; }
  // Whether some page of its record is needed.
  bool is_stored(size_t slot) const;
  bool is_live(size_t slot) const { return slot < slots.size() && slots[slot].references > 0; }
  Position position_of(size_t slot) const;
  // In stored records; and the part of that which is for pages without references.
  uint64_t live_bytes() const;
  uint64_t dead_base_bytes() const;
  // Forgets the descriptors and bases of the records that are not stored.
  void clear_dead_slots();

  static Key key(RunId id) { return Key(Table::runs, id); }
  static Run decode(ByteView value);
  Bytes encode() const;
  bool operator==(const Run&) const = default;
};

// Each quad is stored as its distance from the one before, and at first from `last_quad`.
void write_bases(ByteWriter& out, const codecs::Bases& bases, uint64_t& last_quad);
codecs::Bases read_bases(ByteReader& in, size_t quad_count, uint64_t& last_quad);

// Finds the runs of a segment.
struct Placement {
  RunId run = RunId::none;

  static Key key(const Position& at) { return Key(Table::placements, at.segment, at.offset); }
  static Placement decode(ByteView value);
  Bytes encode() const;
};

struct DictionaryInfo {
  // A body is stored in the database and in the metadata log; in format 1, twice in the database.
  static constexpr size_t kCopies = 2;

  codecs::DictionaryKind kind = codecs::DictionaryKind::fixed;
  codecs::DataType type = codecs::DataType::unknown;
  bool pinned = false;       // The user's own: kept while no page needs it.
  bool retired = false;      // Never again a candidate.
  uint64_t pages = 0;        // Live slots that name it.
  uint64_t catenations = 0;  // Stored dictionaries that it is part of.
  RunId last_used{};         // Orders the candidates at the next mount.
  uint64_t content_bytes = 0;
  uint64_t packed_bytes = 0;  // Of one copy; 0 if catenated, which has no body.
  uint64_t content_hash = 0;
  std::vector<DictionaryId> parts;
  std::string name;

  bool is_needed() const { return pages > 0 || catenations > 0 || pinned; }
  static Key key(DictionaryId id) { return Key(Table::dictionaries, id); }
  static Key body_key(DictionaryId id, size_t copy = 0) {
    return Key(Table::dictionary_bodies, copy, id);
  }
  static DictionaryInfo decode(ByteView value);
  Bytes encode() const;
};

}  // namespace dictfs::store
