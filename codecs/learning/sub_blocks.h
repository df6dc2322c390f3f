// Dictionaries cut straight from a page: its first sub-block, or the start of each of its eight.
// One never repays its storage on its own page, so it is provisional until the pages after it have
// shown a gain.
#pragma once

#include <span>

#include "codecs/selection/search_space.h"

namespace dictfs::codecs {

inline constexpr size_t kSubBlockBytes = 512;

Bytes first_sub_block(ByteView page);
Bytes strided_sub_blocks(ByteView page);

// Walks one partition, stretch by stretch, within a budget of trials.
class SubBlockScout {
 public:
  SubBlockScout(const Rules& rules, const SearchSpace& space);

  // A first, strided or catenated dictionary from stretch[0] that saves more on `stretch` than it
  // costs to store. Failing that the last such one, which may be null.
  const CandidatePtr& scout(std::span<const SourcePage> stretch);

 private:
  using Parts = std::vector<DictionaryPtr>;

  struct Budget {
    size_t trials;
    // The share of a page that a sub-block must seem to add before a trial is spent on it.
    float min_new_coverage;
    // Each dictionary is one more load for a cold reader, so it must save a share of the output.
    size_t min_saving_percent;
  };
  // Where dictionaries are learned, these seldom add anything.
  static constexpr Budget kBesideLearning = {2, 0.06F, 4};
  static constexpr Budget kWithoutLearning = {64, 0.02F, 1};

  std::vector<Parts> proposals(ByteView page, const Candidate* base) const;

  const Rules& rules_;
  const SearchSpace& space_;
  Budget budget_;
  CandidatePtr latest_;
};

}  // namespace dictfs::codecs
