// A closer search for bases than fingerprints allow, for a method that has a dictionary as well. It
// looks only at what a group would have to spell out: the strings that are neither in its
// dictionary nor earlier in itself.
#pragma once

#include <span>
#include <vector>

#include "codecs/selection/sketch.h"
#include "codecs/window.h"

namespace dictfs::codecs {

// Takes the groups of one window, in order.
class BaseSearch {
 public:
  explicit BaseSearch(size_t window_bytes);

  // Looks at the next group. `dictionary` may be null.
  void study(std::span<const InputPage> group, const Sketch* dictionary);
  // The earlier groups that hold enough of it, if any do.
  Bases find() const;
  // Lets later groups build on it.
  void offer();

 private:
  struct Group {
    BaseQuad pages;
    std::vector<uint32_t> grams;  // Hashes of a sample, in order.
  };

  std::vector<size_t> likely_groups() const;

  Group current_;
  std::vector<Group> offered_;
  std::vector<uint32_t> holders_;  // By gram: 0, or one more than the last group that had it.
};

}  // namespace dictfs::codecs
