// Decides when to train a dictionary, and whether the result is worth storing.
#pragma once

#include <map>
#include <mutex>
#include <optional>
#include <span>

#include "codecs/learning/reservoir.h"
#include "codecs/selection/search_space.h"

namespace dictfs::codecs {

// Thread-safe; holds no lock while it trains. Its state is per class of page, not per file.
class Learner {
 public:
  // `pages` are those of a partition that may be learned from, and `space` is what they would get
  // now. Returns a dictionary that should save more than it costs to store, or null.
  CandidatePtr study(std::span<const SourcePage> pages, const SearchSpace& space);
  void forget_samples();

 private:
  struct Stream {
    Reservoir reservoir;
    size_t waiting_bytes = 0;   // Since the last attempt.
    size_t patience_bytes = 0;  // How many to wait for while coverage holds up.
    float usual_coverage = 0;   // Just after the last attempt.
    float recent_coverage = 0;
  };

  struct TrainingJob {
    Reservoir earlier;  // Empty if the partition is large enough by itself.
    size_t served_bytes = 0;
    uint64_t era = 0;
  };

  std::optional<TrainingJob> note(std::span<const SourcePage> pages, const SearchSpace& space,
                                  float coverage);

  std::mutex mutex_;  // Guards all below.
  std::map<PageClass, Stream> streams_;
  uint64_t era_ = 0;  // Counts calls of forget_samples(), which also voids jobs under way.
};

}  // namespace dictfs::codecs
