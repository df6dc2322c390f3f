// A window is planned in partitions: its pages of one class and mode, whatever files they come
// from. Each has its own methods and dictionaries to choose among.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "codecs/scheduler.h"
#include "codecs/selection/candidate_pool.h"
#include "codecs/selection/page_class.h"
#include "codecs/selection/rules.h"

namespace dictfs::codecs {

// What a store spends on a dictionary: two copies and a directory entry.
inline size_t storage_cost(size_t packed_bytes) {
  return 2 * packed_bytes + 60;
}

// A page, or the pages of a group, joined.
struct SourcePage {
  ByteView bytes;
  uint64_t file = 0;
  uint64_t index = 0;  // In the file.
};

// Up to `count` of `pages`, evenly spaced and in order.
std::vector<SourcePage> spread(std::span<const SourcePage> pages, size_t count);
size_t total_bytes(std::span<const SourcePage> pages);

// What the pages of a partition may be encoded with.
struct SearchSpace {
  PageClass page_class;
  Mode mode = Mode::standard;
  Methods methods;
  Candidates dictionaries;
  bool is_grouped = false;        // Most of the pages are in groups.
  Mode packing = Mode::standard;  // For a dictionary that is learned now.
  const Scheduler* scheduler = &Scheduler::plain();

  bool has_method(MethodId id) const;
  // The method by which dictionaries are judged; null if none takes one.
  const Method* dictionary_method() const;
  // The size of the page with that method.
  size_t trial_bytes(const SourcePage& page, const Candidate* candidate) const;
};

// Above this coverage a dictionary nearly always beats having none.
inline constexpr float kConvincingCoverage = 0.06F;

struct Match {
  const Candidate* candidate = nullptr;
  float coverage = 0;
};

// The candidate that holds most of the page; the later one on a tie.
Match best_match(const Candidates& candidates, const Probes& probes);

// The few of `pool` that between them hold most of `pages`, best first. `pool` has the most
// recently used last.
Candidates shortlist(const Candidates& pool, std::span<const SourcePage> pages,
                     const SearchSpace& space);

}  // namespace dictfs::codecs
