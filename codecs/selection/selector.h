// Chooses the method and dictionary of each page.
#pragma once

#include <array>
#include <vector>

#include "codecs/selection/search_space.h"

namespace dictfs::codecs {

struct Choice {
  const Method* method = nullptr;
  const Candidate* candidate = nullptr;

  bool operator==(const Choice&) const = default;
};

struct Selection {
  Choice choice;
  ByteView payload;  // Valid until the next selection.
};

// Serves consecutive pages, on one thread, and carries what it finds from each page to
// the next.
class Selector {
 public:
  explicit Selector(const Rules& rules) : rules_(rules) {}

  // `extra`, if not null, is a candidate beside those of `space`.
  Selection select(const SourcePage& page, const SearchSpace& space, const Candidate* extra);
  // The same for the pages of a group. The method is null if none saves enough.
  Selection select_for_group(const SourcePage& joined, const SearchSpace& space,
                             const Candidate* extra);
  // The dictionary that seems to suit the pages best, without a trial; null if there is none.
  const Candidate* favourite_for(ByteView joined, const SearchSpace& space);

 private:
  // The best encoding so far of some bytes.
  class Contest {
   public:
    // `favourite` is spared the cost of a change of choice between neighbouring pages.
    void start(ByteView bytes, uint64_t page_index, size_t limit_bytes, Choice favourite);
    // Of equal results the one that is quicker to decode stays.
    void enter(Choice choice, int level);
    // The method is null while nothing has come within the limit.
    const Selection& best() const { return best_; }
    size_t limit_bytes() const { return limit_bytes_; }

   private:
    ByteView bytes_;
    uint64_t page_index_ = 0;
    size_t limit_bytes_ = 0;
    Choice favourite_;
    Selection best_;
    size_t best_cost_ = 0;
    std::array<std::array<uint8_t, kGroupBytes>, 2> buffers_;
  };

  struct Rank {
    const Candidate* candidate = nullptr;
    float coverage = 0;  // Of this page.
    float score = 0;     // Of this page and, less and less, of those before it.
  };

  void rank_dictionaries(ByteView page, const SearchSpace& space, const Candidate* extra);
  bool is_incompressible(ByteView page, const SearchSpace& space) const;
  bool leader_has_foreign_tables() const;
  void list_choices(const SearchSpace& space, bool for_group);
  void enter_rivals_of_lzarith();
  void enter_choices(const SourcePage& page, const Effort& effort);
  void enter_by_sample(const SourcePage& page, const Effort& effort);
  void enter_all(const Effort& effort);
  void enter_by_statistics(ByteView page, const SearchSpace& space);

  const Rules& rules_;
  const SearchSpace* space_ = nullptr;
  std::vector<Rank> ranks_;   // Best first.
  size_t unranked_left_ = 0;  // How many more pages keep these ranks.
  std::vector<Choice> choices_;
  Contest contest_;
  Choice previous_;
  // The winner of the last trial, how it did, and how many more pages it may have unchallenged.
  Choice winner_;
  float winner_ratio_ = 0;
  size_t reuses_left_ = 0;
};

// No method of `space` that is sized from statistics makes the page shorter than this.
size_t least_bytes_by_statistics(ByteView page, const SearchSpace& space);

}  // namespace dictfs::codecs
