// Finds the stretches of sample pages that most other pages have in common.
#pragma once

#include <span>

#include "base/bytes.h"
#include "codecs/scheduler.h"

namespace dictfs::codecs {

struct PickerSettings {
  size_t capacity_bytes = 0;
  // One gram in 2^sparsity_log is counted; chosen by its hash, so the same ones in every page.
  unsigned sparsity_log = 3;
  // How many segments begin within the length of one: 1, 2, 4 or 8.
  size_t overlap = 1;
  // A segment is worth taking if its average gram is in this many other samples.
  float min_sharing = 0;
  const Scheduler* scheduler = &Scheduler::plain();
};

inline constexpr size_t kMaxPickerSamples = 65000;

// Takes up to kMaxPickerSamples samples of up to kPageBytes bytes. The most useful segments come
// last, where offsets are shortest. Empty if the samples share nothing.
Bytes pick_segments(std::span<const ByteView> samples, const PickerSettings& settings);

}  // namespace dictfs::codecs
