#pragma once

#include <map>
#include <memory>

#include "base/mutex.h"
#include "store/host/health.h"
#include "store/meta/schema.h"
#include "store/segments/seal.h"

namespace dictfs::store {

// What every writer of segments works with.
struct SegmentTarget {
  SegmentStore& segments;
  Reserve& reserve;
  Health& health;
  uint64_t store_id;
  uint64_t segment_bytes;  // The most content that one segment takes.
};

// Writes a mended image back, and counts that. False if the disk has no room.
bool heal_segment(const SegmentTarget& target, SegmentName name, const SegmentImage& image);

// Appends to the newest segment of one kind, the head. Knows nothing of what it writes, and leaves
// sealing to its owner. Thread-safe.
class SegmentWriter {
 public:
  // A `head` at offset 0 is a segment that is yet to be made.
  SegmentWriter(const SegmentTarget& target, SegmentKind kind, Position head)
      : target_(target), kind_(kind), head_(head) {}

  struct Appended {
    Position position;
    // Keeps sealing and compaction away from the segment. Hold it until the metadata names the
    // bytes.
    std::shared_ptr<const void> pin;
  };
  // The bytes stay together. On a full disk they go into the reserve, as far as `purpose` allows.
  Appended append(ByteView bytes, Purpose purpose);
  // Makes all that was appended durable.
  void sync();
  // Has the head own `bytes` past its end, if the disk has room.
  void keep_headroom(uint64_t bytes);

  // Ends appends to the segment. False while it is pinned.
  bool close(SegmentId segment);
  // Whether it is neither the head nor pinned.
  bool is_closed(SegmentId segment);
  Position head();

 private:
  bool write_at_head(ByteView bytes) REQUIRES(mutex_);
  void write_on_full_disk(ByteView bytes, Purpose purpose) REQUIRES(mutex_);
  void start_next_segment() REQUIRES(mutex_);
  bool is_pinned(SegmentId segment) REQUIRES(mutex_);

  const SegmentTarget target_;
  const SegmentKind kind_;

  Mutex sync_mutex_;
  Mutex mutex_;
  Position head_ GUARDED_BY(mutex_);
  std::shared_ptr<File> head_file_ GUARDED_BY(mutex_);
  // Kept open, because an error of delayed writing is only sure to reach an open descriptor.
  std::map<SegmentId, std::shared_ptr<File>> unsynced_ GUARDED_BY(mutex_);
  bool names_unsynced_ GUARDED_BY(mutex_) = false;
  std::map<SegmentId, std::weak_ptr<const void>> pins_ GUARDED_BY(mutex_);
};

}  // namespace dictfs::store
