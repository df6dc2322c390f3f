// Makes a dictionary in zstd's format from sample pages.
#pragma once

#include <optional>
#include <span>

#include "codecs/selection/search_space.h"

namespace dictfs::codecs {

struct TrainingGoal {
  size_t capacity_bytes = 0;
  Mode mode = Mode::standard;
  // How many bytes of pages the dictionary should repay itself on; 0 fills it with all that is
  // shared.
  size_t served_bytes = 0;
  // Learn the pages as the zstd-x86 method sees them.
  bool filter_x86 = false;
  const Scheduler* scheduler = &Scheduler::plain();
};

// Reads a bounded, evenly spread share of `pages`. Nothing if they give it nothing to learn.
std::optional<Bytes> train(std::span<const SourcePage> pages, const TrainingGoal& goal);
// Puts starting probabilities for lzarith at the start of the history. `content` is what train()
// made of `pages`, and may be empty. They are encoded in groups of `group_pages`.
Bytes with_model(Bytes content, std::span<const SourcePage> pages, size_t group_pages,
                 const TrainingGoal& goal);

}  // namespace dictfs::codecs
