#include "store/meta/schema.h"

#include <algorithm>
#include <ctime>
#include <utility>

#include "store/meta/fields.h"

namespace dictfs::store {
namespace {

constexpr uint32_t kNanosecondsPerSecond = 1'000'000'000;

// The tags of optional fields.
constexpr uint64_t kSnapshotUnfinishedTag = 1;
constexpr uint64_t kSealedBelowTag = 2;
constexpr uint64_t kDeadBaseBytesTag = 3;
constexpr uint64_t kUuidTag = 1;
constexpr uint64_t kRunLimitTag = 2;
constexpr uint64_t kSnapshotFlagsTag = 3;
constexpr uint64_t kSegmentFlagsTag = 1;

constexpr uint8_t kHasHeader = 1;
constexpr uint8_t kIsSealed = 2;

constexpr uint8_t kIsReceived = 1;
constexpr uint8_t kIsTemporary = 2;

constexpr uint8_t kPinned = 1;
constexpr uint8_t kRetired = 2;

}  // namespace

Timestamp Timestamp::now() {
  timespec time{};
  clock_gettime(CLOCK_REALTIME_COARSE, &time);  // The clock that the kernel stamps files with.
  return {time.tv_sec, static_cast<uint32_t>(time.tv_nsec)};
}

Timestamp Timestamp::decode(ByteReader& in, int64_t base_seconds) {
  const uint64_t seconds =
      static_cast<uint64_t>(base_seconds) + static_cast<uint64_t>(in.signed_varint());
  const auto nanoseconds = static_cast<uint32_t>(in.fixed(4));
  ByteReader::require(nanoseconds < kNanosecondsPerSecond, "stored time is out of range");
  return {static_cast<int64_t>(seconds), nanoseconds};
}

void Timestamp::encode(ByteWriter& out, int64_t base_seconds) const {
  out.signed_varint(
      static_cast<int64_t>(static_cast<uint64_t>(seconds) - static_cast<uint64_t>(base_seconds)));
  out.fixed(nanoseconds, 4);
}

Superblock Superblock::decode(ByteView value) {
  ByteReader in(value);
  Superblock block;
  block.store_id = in.fixed(8);
  block.next_inode = InodeId{in.varint(kInodeLimit)};
  block.next_run = RunId{in.varint(kRunLimit)};
  block.next_segment = SegmentId{in.varint()};
  block.next_dictionary = DictionaryId{in.varint32()};
  block.next_snapshot = SnapshotId{in.varint(kSnapshotLimit)};
  block.inode_count = in.varint();
  block.segment_bytes = in.varint();
  block.live_bytes = in.varint();
  block.latest_snapshot = SnapshotId{in.varint(kSnapshotLimit)};
  block.latest_inode_limit = InodeId{in.varint(kInodeLimit)};
  block.restoring = SnapshotId{in.varint(kSnapshotLimit)};
  block.sweep_pending = in.varint(1) != 0;
  const Fields fields(in.rest());
  block.snapshot_unfinished = fields.number(kSnapshotUnfinishedTag, 1) != 0;
  block.sealed_below = SegmentId{fields.number(kSealedBelowTag)};
  block.dead_base_bytes = fields.number(kDeadBaseBytesTag);
  return block;
}

Bytes Superblock::encode() const {
  Bytes value;
  ByteWriter out(value);
  out.fixed(store_id, 8);
  for (const uint64_t field :
       {number(next_inode), number(next_run), number(next_segment), number(next_dictionary),
        number(next_snapshot), inode_count, segment_bytes, live_bytes, number(latest_snapshot),
        number(latest_inode_limit), number(restoring), uint64_t{sweep_pending}}) {
    out.varint(field);
  }
  out.bytes(FieldWriter()
                .number(kSnapshotUnfinishedTag, snapshot_unfinished ? 1 : 0)
                .number(kSealedBelowTag, number(sealed_below))
                .number(kDeadBaseBytesTag, dead_base_bytes)
                .view());
  return value;
}

SnapshotInfo SnapshotInfo::decode(ByteView value) {
  ByteReader in(value);
  SnapshotInfo info;
  info.created = Timestamp::decode(in, 0);
  info.inode_limit = InodeId{in.varint(kInodeLimit)};
  info.inode_count = in.varint();
  const Fields fields = read_text_and_fields(in, info.name);
  info.run_limit = RunId{fields.number(kRunLimitTag, kRunLimit)};
  info.is_received = (fields.number(kSnapshotFlagsTag) & kIsReceived) != 0;
  info.is_temporary = (fields.number(kSnapshotFlagsTag) & kIsTemporary) != 0;
  const ByteView uuid = fields.bytes(kUuidTag);
  ByteReader::require(uuid.empty() || uuid.size() == info.uuid.bytes.size(),
                      "stored UUID has the wrong length");
  copy_bytes(uuid, info.uuid.bytes.data());
  return info;
}

Bytes SnapshotInfo::encode() const {
  Bytes value;
  ByteWriter out(value);
  created.encode(out, 0);
  out.varint(number(inode_limit));
  out.varint(inode_count);
  FieldWriter fields;
  fields.bytes(kUuidTag, uuid.is_nil() ? ByteView() : uuid.bytes);
  fields.number(kRunLimitTag, number(run_limit));
  fields.number(kSnapshotFlagsTag,
                (is_received ? kIsReceived : 0) | (is_temporary ? kIsTemporary : 0));
  write_text_and_fields(out, name, fields);
  return value;
}

SegmentInfo SegmentInfo::decode(ByteView value) {
  ByteReader in(value);
  SegmentInfo info{in.varint(kMaxSegmentOffset), in.varint()};
  const uint64_t flags = Fields(in.rest()).number(kSegmentFlagsTag);
  info.has_header = (flags & kHasHeader) != 0;
  info.is_sealed = (flags & kIsSealed) != 0;
  return info;
}

Bytes SegmentInfo::encode() const {
  Bytes value;
  ByteWriter out(value);
  out.varint(length_bytes);
  out.varint(live_bytes);
  const uint64_t flags = (has_header ? kHasHeader : 0) | (is_sealed ? kIsSealed : 0);
  out.bytes(FieldWriter().number(kSegmentFlagsTag, flags).view());
  return value;
}

Placement Placement::decode(ByteView value) {
  ByteReader in(value);
  const Placement placement{RunId{in.varint(kRunLimit)}};
  in.expect_end();
  return placement;
}

Bytes Placement::encode() const {
  Bytes value;
  ByteWriter(value).varint(number(run));
  return value;
}

DictionaryInfo DictionaryInfo::decode(ByteView value) {
  ByteReader in(value);
  DictionaryInfo info;
  info.kind =
      static_cast<codecs::DictionaryKind>(in.varint(codecs::kStoredDictionaryKindCount - 1));
  info.type = static_cast<codecs::DataType>(in.varint(codecs::kDataTypeCount - 1));
  const uint64_t flags = in.varint(kPinned | kRetired);
  info.pinned = (flags & kPinned) != 0;
  info.retired = (flags & kRetired) != 0;
  info.pages = in.varint();
  info.catenations = in.varint();
  info.last_used = RunId{in.varint()};
  info.content_bytes = in.varint();
  info.packed_bytes = in.varint();
  info.content_hash = in.fixed(8);
  for (uint64_t count = in.varint(); count > 0; --count) {
    info.parts.push_back(DictionaryId{in.varint32()});
  }
  ByteReader::require(
      info.kind == codecs::DictionaryKind::catenated ? info.parts.size() >= 2 : info.parts.empty(),
      "stored dictionary has the wrong number of parts");
  read_text_and_fields(in, info.name);
  return info;
}

Bytes DictionaryInfo::encode() const {
  Bytes value;
  ByteWriter out(value);
  const uint64_t flags = (pinned ? kPinned : 0) | (retired ? kRetired : 0);
  for (const uint64_t field : {number(kind), number(type), flags, pages, catenations,
                               number(last_used), content_bytes, packed_bytes}) {
    out.varint(field);
  }
  out.fixed(content_hash, 8);
  out.varint(parts.size());
  for (const DictionaryId part : parts) out.varint(number(part));
  out.bytes(as_bytes(name));
  return value;
}

}  // namespace dictfs::store
