#include "codecs/similar/base_proposal.h"

#include <algorithm>

namespace dictfs::codecs {
namespace {

// The share of the features that the bases must hold for a trial, and for the pages to count as a
// near copy.
constexpr size_t kWorthTryingPercent = 50;
constexpr size_t kNearCopyPercent = 65;

// The quads in which some pages' features were found.
class Votes {
 public:
  void add(BaseQuad base, size_t count) {
    Vote* const end = votes_.data() + size_;
    Vote* const vote =
        std::find_if(votes_.data(), end, [&](const Vote& one) { return one.quad == base.quad; });
    if (vote == end) votes_[size_++] = {base.quad, 0, 0};
    vote->pages |= base.pages;
    vote->count += count;
  }
  void add(const Votes& other) {
    for (const Vote& vote : other.all()) add({vote.quad, vote.pages}, vote.count);
  }
  bool empty() const { return size_ == 0; }

  // In the order of their names, which keeps content that spans two in one piece.
  Bases best() const {
    std::array<Vote, Bases::kMaxQuads> top{};
    const auto end =
        std::ranges::partial_sort_copy(all(), top, std::greater(), &Vote::count, &Vote::count).out;
    std::ranges::sort(top.begin(), end, {}, &Vote::quad);
    Bases bases;
    for (const Vote& vote : std::span(top.begin(), end)) bases.add({vote.quad, vote.pages});
    return bases;
  }

  size_t count_in(const Bases& bases) const {
    size_t count = 0;
    for (const Vote& vote : all()) {
      for (size_t i = 0; i < bases.size(); ++i)
        count += bases[i].quad == vote.quad ? vote.count : 0;
    }
    return count / kHit;
  }

  // A feature counts this much for its page's quad, and 1 for that of a neighbour.
  static constexpr size_t kHit = 16;

 private:
  struct Vote {
    uint64_t quad;
    uint8_t pages;
    uint32_t count;
  };
  std::span<const Vote> all() const { return {votes_.data(), size_}; }

  std::array<Vote, 2 * kGroupPages * Fingerprint::kMaxFeatures> votes_;
  size_t size_ = 0;
};

struct Voter {
  const InputPage* page;
  Votes votes;
  size_t best_hits;  // In the bases that it would choose alone.

  size_t features() const {
    return page->fingerprint != nullptr ? page->fingerprint->feature_count : 0;
  }
  bool reaches(size_t percent) const {
    return best_hits > 0 && best_hits * 100 >= percent * features();
  }
};

void collect_votes(const InputPage& page, const RecentPages& recent,
                   FunctionRef<bool(PageName)> is_allowed, Voter& voter) {
  voter.page = &page;
  voter.best_hits = 0;
  if (page.fingerprint == nullptr || !page.may_have_bases) return;
  for (const Feature& feature : page.fingerprint->features()) {
    const auto [found, end] = recent.find(feature);
    if (found == 0 || !is_allowed(found)) continue;
    voter.votes.add(BaseQuad::of(found), Votes::kHit);
    // Where the content has shifted, the rest of the page lies in a neighbour, which may have too
    // little of it to share a feature.
    const size_t own_end = feature.end / RecentPages::kEndStep * RecentPages::kEndStep;
    PageName neighbour = 0;
    if (end < own_end) neighbour = found - 1;
    if (end > own_end && end - own_end + page.bytes.size() > kPageBytes) neighbour = found + 1;
    if (neighbour != 0 && is_allowed(neighbour)) voter.votes.add(BaseQuad::of(neighbour), 1);
  }
  if (!voter.votes.empty()) voter.best_hits = voter.votes.count_in(voter.votes.best());
}

struct Proposal {
  Bases bases;
  bool is_near_copy = false;
};

// Nothing if the pages would do better apart.
std::optional<Proposal> propose_for(std::span<const Voter> voters) {
  Votes votes;
  for (const Voter& voter : voters) votes.add(voter.votes);
  if (votes.empty()) return Proposal();
  const Bases bases = votes.best();
  size_t all_bytes = 0;
  size_t covered_bytes = 0;
  bool suits_all = true;
  for (const Voter& voter : voters) {
    const size_t hits = voter.votes.count_in(bases);
    all_bytes += voter.page->bytes.size();
    if (hits > 0) covered_bytes += voter.page->bytes.size() * hits / voter.features();
    // With bases a group has no dictionary, which another file would miss.
    const bool is_stranger = hits == 0 && voter.page->file != voters.front().page->file;
    const bool loses = voter.reaches(kNearCopyPercent) && hits * 2 <= voter.best_hits;
    suits_all = suits_all && voter.page->may_have_bases && !is_stranger && !loses;
  }
  if (suits_all && covered_bytes * 100 >= all_bytes * kWorthTryingPercent) {
    return Proposal{bases, covered_bytes * 100 >= all_bytes * kNearCopyPercent};
  }
  const auto is_near_copy = [](const Voter& voter) { return voter.reaches(kNearCopyPercent); };
  if (voters.size() > 1 && std::ranges::any_of(voters, is_near_copy)) return std::nullopt;
  return Proposal();
}

// Settles the longest group that starts with pages[0], and returns its length.
size_t settle_group(std::span<InputPage> pages, RecentPages& recent,
                    FunctionRef<bool(PageName)> is_allowed) {
  size_t count = pages.size();
  std::optional proposal = Proposal{pages[0].proposed, true};
  if (proposal->bases.empty()) {
    std::array<Voter, kGroupPages> voters;
    for (size_t i = 0; i < count; ++i) collect_votes(pages[i], recent, is_allowed, voters[i]);
    while (!(proposal = propose_for(std::span(voters).first(count)))) --count;
  }
  if (count < pages.size()) pages[count].may_join = false;
  for (InputPage& page : pages.first(count)) {
    page.proposed = proposal->bases;
    page.is_near_copy = proposal->is_near_copy;
    if (page.fingerprint == nullptr) continue;
    recent.add_whole(page.name, *page.fingerprint);
    if (page.proposed.empty()) recent.add_features(page.name, *page.fingerprint);
  }
  return count;
}

}  // namespace

void propose_bases(PageRun& run, bool may_group, RecentPages& recent,
                   FunctionRef<bool(PageName)> is_allowed) {
  const std::span pages(run.pages);
  if (!run.learn || pages.empty()) return;
  recent.note_run(pages.front().name / kRunPages);
  for (size_t first = 0, fetched = 0; first < pages.size();) {
    for (; fetched < std::min(first + 2 * kGroupPages, pages.size()); ++fetched) {
      if (pages[fetched].fingerprint != nullptr) recent.prefetch(*pages[fetched].fingerprint);
    }
    // The group's own pages, and those after them, are not there to build on.
    const auto is_earlier = [&](PageName page) {
      return (page < pages[first].name || page / kRunPages != pages[first].name / kRunPages) &&
             is_allowed(page);
    };
    first += settle_group(pages.subspan(first, may_group ? run.joinable_from(first) : 1), recent,
                          is_earlier);
  }
}

void add_rejected(const PageRun& run, const EncodedRun& encoded, RecentPages& recent) {
  auto page = run.pages.begin();
  for (const EncodedGroup& group : encoded.groups) {
    for (size_t i = 0; i < group.page_count; ++i, ++page) {
      if (group.bases.empty() && !page->proposed.empty() && page->fingerprint != nullptr) {
        recent.add_features(page->name, *page->fingerprint);
      }
    }
  }
}

}  // namespace dictfs::codecs
