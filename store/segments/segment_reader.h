#pragma once

#include <atomic>
#include <chrono>
#include <map>
#include <vector>

#include "base/mutex.h"
#include "store/meta/schema.h"
#include "store/segments/seal.h"

namespace dictfs::store {

// Bytes that a segment should hold, and may not.
struct SegmentPatch {
  Position position;
  Bytes bytes;
};

// Reads records out of data segments, with patches laid over them: what parity has mended, or what
// a journal of format 1 carries. Thread-safe.
class SegmentReader {
 public:
  explicit SegmentReader(SegmentStore& segments, const std::vector<SegmentPatch>& patches = {});

  // A missing or short segment is a corruption error.
  void read(const Position& from, MutableBytes out, OpenMode mode);
  // Reads the mended blocks from the image from now on.
  void lay_over(SegmentId segment, const SegmentImage& image);
  // For a segment in which a record is unreadable: lays over it what its parity makes up for. True
  // if reading again is worthwhile.
  bool mend(SegmentId segment, uint64_t store_id);
  // The segments that mend() has mended since the last call, for somebody to write back.
  std::vector<SegmentId> take_mended();
  // For a segment that has been written back or removed.
  void forget_patches(SegmentId segment);
  void prefetch(const Position& from, size_t length) {
    segments_.prefetch({from.segment}, from.offset, length);
  }
  SegmentStore& store() { return segments_; }

 private:
  void read_stored(const Position& from, MutableBytes out, OpenMode mode);
  void add(const Position& at, ByteView bytes);

  SegmentStore& segments_;
  std::atomic<bool> has_patches_ = false;
  Mutex mend_mutex_;
  // Until when the last examination of a segment stands, and whether it left it readable.
  std::map<SegmentId, std::pair<std::chrono::steady_clock::time_point, bool>> examined_
      GUARDED_BY(mend_mutex_);
  Mutex mutex_;
  std::vector<SegmentId> mended_ GUARDED_BY(mutex_);
  std::map<Position, Bytes> patches_ GUARDED_BY(mutex_);  // They do not overlap.
};

}  // namespace dictfs::store
