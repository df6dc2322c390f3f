#include "codecs/similar/base_search.h"

#include <algorithm>
#include <bit>
#include <iterator>
#include <map>

namespace dictfs::codecs {
namespace {

// One gram in 2^kSparsityLog is kept, chosen by its hash.
constexpr unsigned kSparsityLog = 3;
constexpr size_t kLikelyGroups = 6;
// A base adds to the work of a read, so it must hold this many of the grams, and this share.
constexpr size_t kMinSharedGrams = 6;
constexpr std::array<size_t, Bases::kMaxQuads> kMinSharedPercent = {12, 8};

std::vector<uint32_t> without(std::span<const uint32_t> grams, std::span<const uint32_t> held) {
  std::vector<uint32_t> rest;
  std::ranges::set_difference(grams, held, std::back_inserter(rest));
  return rest;
}

}  // namespace

BaseSearch::BaseSearch(size_t window_bytes)
    : holders_(std::bit_ceil(std::min(window_bytes >> kSparsityLog, 2 * kMiB) + 1)) {}

void BaseSearch::study(std::span<const InputPage> group, const Sketch* dictionary) {
  current_ = {{group.front().name / kGroupPages}};
  for (const InputPage& page : group) {
    current_.pages.pages |= BaseQuad::of(page.name).pages;
    for (size_t at = 0; at + kGramBytes <= page.bytes.size(); ++at) {
      const uint64_t hash = hash_gram(gram_at(&page.bytes[at]));
      if (hash >> (64 - kSparsityLog) != 1) continue;
      if (dictionary != nullptr && dictionary->holds(hash)) continue;
      current_.grams.push_back(static_cast<uint32_t>(hash >> (32 - kSparsityLog)));
    }
  }
  std::ranges::sort(current_.grams);
  current_.grams.erase(std::unique(current_.grams.begin(), current_.grams.end()),
                       current_.grams.end());
}

std::vector<size_t> BaseSearch::likely_groups() const {
  std::map<size_t, size_t> votes;
  for (const uint32_t gram : current_.grams) {
    const uint32_t holder = holders_[gram * holders_.size() >> 32];
    if (holder != 0) ++votes[holder - 1];
  }
  std::vector<std::pair<size_t, size_t>> ranked;
  ranked.reserve(votes.size());
  for (const auto& [group, count] : votes) ranked.emplace_back(count, group);
  std::ranges::sort(ranked, std::greater());
  std::vector<size_t> groups(std::min(ranked.size(), kLikelyGroups));
  for (size_t i = 0; i < groups.size(); ++i) groups[i] = ranked[i].second;
  return groups;
}

Bases BaseSearch::find() const {
  const std::vector<size_t> likely = likely_groups();
  std::vector<uint32_t> missing = current_.grams;
  std::vector<size_t> chosen;
  while (chosen.size() < Bases::kMaxQuads) {
    const size_t enough =
        std::max(kMinSharedGrams, current_.grams.size() * kMinSharedPercent[chosen.size()] / 100);
    std::vector<uint32_t> least = missing;
    size_t best = 0;
    for (const size_t group : likely) {
      std::vector<uint32_t> rest = without(missing, offered_[group].grams);
      if (rest.size() >= least.size()) continue;
      least = std::move(rest);
      best = group;
    }
    if (least.size() + enough > missing.size()) break;
    missing = std::move(least);
    chosen.push_back(best);
  }
  // The better one goes last, where distances are shorter.
  Bases bases;
  for (size_t i = chosen.size(); i-- > 0;) bases.add(offered_[chosen[i]].pages);
  return bases;
}

void BaseSearch::offer() {
  current_.grams.shrink_to_fit();
  offered_.push_back(std::move(current_));
  for (const uint32_t gram : offered_.back().grams) {
    holders_[gram * holders_.size() >> 32] = static_cast<uint32_t>(offered_.size());
  }
}

}  // namespace dictfs::codecs
