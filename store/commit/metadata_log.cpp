#include "store/commit/metadata_log.h"

#include <utility>

#include "base/log.h"
#include "store/segments/seal.h"

namespace dictfs::store {
namespace {

constexpr size_t kFrameBytes = kMiB;
constexpr uint64_t kHeadroomBytes = 256 * kKiB;

SegmentName log_segment(SegmentId id) {
  return {id, SegmentKind::metadata};
}

// A segment whose last footer is damaged looks unsealed.
bool is_sealed_or_healed(const SegmentTarget& target, SegmentName name, uint64_t content_bytes) {
  if (is_sealed(target.segments, target.store_id, name, content_bytes)) return true;
  const auto image = examine_segment(target.segments, target.store_id, name);
  return image && image->state == SegmentImage::State::mended &&
         image->content_bytes >= content_bytes && heal_segment(target, name, *image);
}

}  // namespace

MetadataLog::MetadataLog(const SegmentTarget& target, const LogMarks& marks, Position head)
    : target_(target), writer_(target, SegmentKind::metadata, head), marks_(marks) {
  if (!target.health.writable()) return;
  if (head.offset > 0) unsealed_[head.segment] = head.offset;
  if (marks.first == SegmentId::none) checkpoint_first_ = head.segment;
  find_unsealed();
}

// A crash can come between closing segments and sealing them, which is done in order.
void MetadataLog::find_unsealed() {
  SegmentStore& segments = target_.segments;
  for (uint64_t id = number(marks_.end.segment); id-- > number(marks_.first);) {
    const SegmentName name = log_segment(SegmentId{id});
    if (is_sealed(segments, target_.store_id, name, 0) ||
        examine_segment(segments, target_.store_id, name)) {
      return;
    }
    // What follows its last frame does no harm.
    if (const uint64_t size = segments.size_of(name).value_or(0)) unsealed_[name.id] = size;
  }
}

MetadataLog MetadataLog::resume(const SegmentTarget& target, const LogMarks& marks,
                                SegmentId synced_up_to) {
  if (!target.health.writable()) return {target, marks, marks.end};
  SegmentStore& segments = target.segments;
  const SegmentId last = marks.end.segment;
  // They may lie past the gap that start_anew() leaves.
  for (uint64_t id = number(last) + 1, misses = 0; misses < 2; ++id) {
    const bool exists = segments.size_of(log_segment(SegmentId{id})).has_value();
    if (exists) segments.remove(log_segment(SegmentId{id}));
    misses = exists ? 0 : misses + 1;
  }
  // After a mere kill, commits that the database lacks can be read and yet not be on the disk.
  for (SegmentId id = synced_up_to; id < last; id = advance(id))
    segments.open(log_segment(id))->sync();
  segments.sync();
  // A sealed segment may hold frames past the last commit. Then the numbers that they took are
  // those of the frames to come, so it has to be opened again.
  LogReader reader(segments, target.store_id, marks.end, marks.next_frame, LogReader::Damage::stop);
  if (!reader.next() && is_sealed_or_healed(target, log_segment(last), marks.end.offset)) {
    return {target, marks, {advance(last), 0}};
  }
  const auto file = segments.open(log_segment(last));
  file->truncate(marks.end.offset);
  file->sync();
  return {target, marks, marks.end};
}

MetadataLog MetadataLog::start_anew(const SegmentTarget& target) {
  // The gap keeps a reader of the old log from going on into this one.
  const auto present = target.segments.list(SegmentKind::metadata);
  const SegmentId first = present.empty() ? SegmentId{1} : advance(present.back(), 2);
  // And no frame of the old log has one of these numbers.
  return {target, {.next_frame = (number(first) - 1) << 32}, {first, 0}};
}

void MetadataLog::write(LogFrame::Kind kind, Bytes content) {
  const Bytes bytes =
      LogFrame{kind, marks_.next_frame, std::move(content)}.encode(target_.store_id);
  const bool may_wait = kind == LogFrame::Kind::checkpoint;
  const Position at =
      writer_.append(bytes, may_wait ? Purpose::growth : Purpose::recovery).position;
  ++marks_.next_frame;
  marks_.end = at + bytes.size();
  unsealed_[at.segment] = marks_.end.offset;
  const uint64_t added = bytes.size() + (at.offset == kSegmentHeaderBytes ? sealed_bytes(1) : 0);
  marks_.total_bytes += added;
  bytes_since_checkpoint_began_ += added;
  if (may_wait) checkpoint_bytes_ += added;
}

void MetadataLog::gather(LogFrame::Kind kind, const Key& key, std::optional<ByteView> value) {
  encode_change(gathered_, key, value);
  if (gathered_.size() >= std::min<uint64_t>(kFrameBytes, target_.segment_bytes / 2))
    write(kind, std::exchange(gathered_, {}));
}

void MetadataLog::add_change(const Key& key, std::optional<ByteView> value) {
  gather(LogFrame::Kind::changes, key, value);
}

void MetadataLog::commit(Stamp& stamp) {
  if (!gathered_.empty()) write(LogFrame::Kind::changes, std::exchange(gathered_, {}));
  stamp.digest = 0;
  stamp.log = marks_;
  write(LogFrame::Kind::commit, stamp.encode());
  writer_.sync();
  stamp.log = marks_;
}

bool MetadataLog::is_checkpoint_due(uint64_t floor_bytes) const {
  return marks_.total_bytes > 2 * marks_.checkpoint_bytes + floor_bytes;
}

void MetadataLog::begin_checkpoint() {
  writer_.close(writer_.head().segment);
  checkpoint_first_ = writer_.head().segment;
  checkpoint_bytes_ = bytes_since_checkpoint_began_ = 0;
}

void MetadataLog::add_to_checkpoint(const Row& row) {
  gather(LogFrame::Kind::checkpoint, row.key, row.value);
}

void MetadataLog::flush_checkpoint() {
  if (!gathered_.empty()) write(LogFrame::Kind::checkpoint, std::exchange(gathered_, {}));
  writer_.sync();
}

void MetadataLog::end_checkpoint() {
  flush_checkpoint();
  marks_.first = checkpoint_first_;
  marks_.checkpoint_bytes = checkpoint_bytes_;
  marks_.total_bytes = bytes_since_checkpoint_began_;
}

void MetadataLog::remove_before(SegmentId first) {
  unsealed_.erase(unsealed_.begin(), unsealed_.lower_bound(first));
  for (const SegmentId id : target_.segments.list(SegmentKind::metadata)) {
    if (id < first) target_.segments.remove(log_segment(id));
  }
}

void MetadataLog::keep_headroom() {
  seal_closed();
  writer_.keep_headroom(kHeadroomBytes);
}

void MetadataLog::seal_closed() {
  while (!unsealed_.empty() && writer_.is_closed(unsealed_.begin()->first)) {
    const SegmentName name = log_segment(unsealed_.begin()->first);
    const uint64_t length = unsealed_.begin()->second;
    const auto seal_it = [&] {
      try {
        seal_segment(*target_.segments.open(name), target_.store_id, name, length);
      } catch (const Error& error) {
        if (error.kind() != Error::Kind::corruption) throw;
        target_.health.note(error, &HealthRecord::Errors::metadata);
        log_error("cannot seal {}: {}; run \"dictfs scrub\"", to_string(name), error.what());
      }
    };
    if (!target_.health.watch([&] { return fits(seal_it); })) return;
    unsealed_.erase(unsealed_.begin());
  }
}

void MetadataLog::seal() {
  const Position head = writer_.head();
  writer_.close(head.segment);
  seal_closed();
  if (head.offset == 0) target_.segments.remove(log_segment(head.segment));  // Only headroom.
}

}  // namespace dictfs::store
