#pragma once

#include <array>
#include <chrono>

#include "base/mutex.h"
#include "store/meta/schema.h"

namespace dictfs::store::remote {

// Spots readers that move through the segments in about the order in which those were written, be
// it through one file or many. Thread-safe.
class Streams {
 public:
  // Returns how many bytes after this read are worth fetching now. `previous` is the segment
  // before.
  uint64_t note_read(Position from, uint64_t length, SegmentId previous);

 private:
  using Clock = std::chrono::steady_clock;
  struct Stream {
    Position next;
    uint64_t read_bytes = 0;
    Clock::time_point last_use;
  };

  Mutex mutex_;
  std::array<Stream, 16> streams_ GUARDED_BY(mutex_){};
};

}  // namespace dictfs::store::remote
