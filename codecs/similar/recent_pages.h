// Finds, by their fingerprints, the pages that were written or recalled lately. Only a hint: it may
// name the wrong page or one that has gone.
#pragma once

#include <array>
#include <cstdlib>
#include <memory>
#include <optional>
#include <unordered_set>

#include "codecs/group.h"
#include "codecs/similar/fingerprint.h"

namespace dictfs::codecs {

// Holds two generations, and forgets the older when the newer is full. Not thread-safe.
class RecentPages {
 public:
  // With the default, a generation takes 4 MiB and holds 140 MB of pages or more.
  explicit RecentPages(unsigned slots_log = 19) : slots_log_(slots_log) {}

  // Of pages with one hash, the last to be added is found.
  void add_whole(PageName page, const Fingerprint& print);
  void add_features(PageName page, const Fingerprint& print);
  // 0 if there is none.
  PageName find_whole(const Fingerprint& print) const;

  struct Match {
    PageName page = 0;
    size_t end = 0;  // Feature::end in that page, rounded down to a multiple of kEndStep.
  };
  static constexpr size_t kEndStep = 256;
  Match find(const Feature& feature) const { return find(feature.hash); }
  // Starts fetching what look-ups of the page will need.
  void prefetch(const Fingerprint& print) const;

  // Remembers that a run's pages are about to be added, for as long as they are.
  void note_run(uint64_t run);
  bool has_run(uint64_t run) const;

 private:
  struct Free {
    void operator()(uint64_t* slots) const { std::free(slots); }
  };
  struct Generation {
    // From calloc, so that a store that writes little touches little.
    std::unique_ptr<uint64_t, Free> slots;
    size_t used = 0;
    std::unordered_set<uint64_t> runs;
  };

  void add(uint32_t hash, PageName page, size_t end);
  Match find(uint32_t hash) const;
  // The slot that has the hash, or else a free one; null if there is neither nearby.
  uint64_t* probe(const Generation& generation, uint32_t hash) const;
  size_t home_of(uint32_t hash) const { return hash >> (32 - slots_log_); }
  Generation& newer_with_room();

  unsigned slots_log_;
  std::array<Generation, 2> generations_;  // The newer first.
};

}  // namespace dictfs::codecs
