// Copies of recent pages of one class, kept until there are enough to learn from.
#pragma once

#include <deque>
#include <memory>
#include <vector>

#include "codecs/selection/search_space.h"

namespace dictfs::codecs {

// Not thread-safe. A copy of it shares the pages, and keeps them alive.
class Reservoir {
 public:
  static constexpr size_t kMaxBytes = 768 * kKiB;
  static constexpr size_t kMaxPages = 1024;

  // Drops the oldest to make room. A page that is written again replaces its earlier copy, or a log
  // that is synced line by line would seem to be many pages with everything in common. Returns the
  // number of bytes that did not replace others.
  size_t add(const SourcePage& page);
  // Oldest first.
  std::vector<SourcePage> pages() const;
  size_t held_bytes() const { return held_bytes_; }

 private:
  struct Sample {
    uint64_t file = 0;
    uint64_t index = 0;
    std::shared_ptr<const Bytes> bytes;
  };

  std::deque<Sample> samples_;
  size_t held_bytes_ = 0;
};

}  // namespace dictfs::codecs
