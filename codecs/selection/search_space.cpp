#include "codecs/selection/search_space.h"

#include <algorithm>
#include <array>

namespace dictfs::codecs {
namespace {

constexpr size_t kSurveyPages = 32;
constexpr size_t kSurveyProbes = 64;
// A further dictionary joins a shortlist only if it adds this much coverage, which chance does not.
constexpr float kMinAddedCoverage = 0.012F;
// Keeps the search tables of the partitions in flight within the encoder cache.
constexpr size_t kMaxShortlistBytes = 2 * kMiB;

using Coverages = std::array<float, kSurveyPages>;

float added_coverage(const Coverages& offered, const Coverages& held) {
  float sum = 0;
  for (size_t i = 0; i < kSurveyPages; ++i) sum += std::max(offered[i] - held[i], 0.0F);
  return sum;
}

// What was made from text is no use for binary pages, nor the reverse.
bool may_suit(const Dictionary& dictionary, const SearchSpace& space) {
  return dictionary.kind() == DictionaryKind::fixed || dictionary.type() == DataType::unknown ||
         is_textual(dictionary.type()) == is_textual(space.page_class.type);
}

// Sketches see neither short matches nor entropy tables, and both suit a dictionary's own type.
float head_start(const Dictionary& dictionary, const SearchSpace& space) {
  const DataType type = space.page_class.type;
  return dictionary.type() == type && type != DataType::compressed ? 2 * kMinAddedCoverage : 0;
}

}  // namespace

std::vector<SourcePage> spread(std::span<const SourcePage> pages, size_t count) {
  count = std::min(count, pages.size());
  std::vector<SourcePage> chosen(count);
  for (size_t i = 0; i < count; ++i) chosen[i] = pages[(2 * i + 1) * pages.size() / (2 * count)];
  return chosen;
}

size_t total_bytes(std::span<const SourcePage> pages) {
  size_t sum = 0;
  for (const SourcePage& page : pages) sum += page.bytes.size();
  return sum;
}

bool SearchSpace::has_method(MethodId id) const {
  return std::ranges::find(methods, id, &Method::id) != methods.end();
}

const Method* SearchSpace::dictionary_method() const {
  const Method* best = nullptr;
  for (const Method* method : methods) {
    const bool suits = method->id != MethodId::zstd_x86 || page_class.is_x86_code;
    if (method->takes_dictionary && (suits || best == nullptr)) best = method;
  }
  return best;
}

size_t SearchSpace::trial_bytes(const SourcePage& page, const Candidate* candidate) const {
  std::array<uint8_t, kGroupBytes> payload;
  const EncodeSettings settings = {
      dictionary_of(candidate), level_for(dictionary_method(), effort_of(mode).level), page.index};
  return dictionary_method()
      ->encode(page.bytes, settings, {payload.data(), page.bytes.size()})
      .value_or(page.bytes.size());
}

Match best_match(const Candidates& candidates, const Probes& probes) {
  Match best;
  for (const CandidatePtr& candidate : candidates) {
    const float coverage = candidate->sketch.coverage(probes);
    if (coverage >= best.coverage) best = {candidate.get(), coverage};
  }
  return best;
}

Candidates shortlist(const Candidates& pool, std::span<const SourcePage> pages,
                     const SearchSpace& space) {
  std::vector<Probes> surveyed;
  for (const SourcePage& page : spread(pages, std::min(8 + pages.size() / 32, kSurveyPages))) {
    surveyed.emplace_back(page.bytes, kSurveyProbes);
  }
  std::vector<Coverages> offers(pool.size());
  for (size_t i = 0; i < pool.size(); ++i) {
    if (!may_suit(*pool[i]->dictionary, space)) continue;
    for (size_t page = 0; page < surveyed.size(); ++page) {
      offers[i][page] =
          pool[i]->sketch.coverage(surveyed[page]) + head_start(*pool[i]->dictionary, space);
    }
  }

  Candidates chosen;
  Coverages held{};
  size_t chosen_bytes = 0;
  while (chosen.size() < effort_of(space.mode).shortlist && chosen_bytes < kMaxShortlistBytes) {
    size_t best = pool.size();
    float best_gain = kMinAddedCoverage * static_cast<float>(surveyed.size());
    for (size_t i = 0; i < pool.size(); ++i) {
      const float gain = added_coverage(offers[i], held);
      if (gain >= best_gain) std::tie(best, best_gain) = std::pair(i, gain);
    }
    if (best == pool.size()) break;
    chosen.push_back(pool[best]);
    chosen_bytes += pool[best]->dictionary->content().size();
    for (size_t i = 0; i < kSurveyPages; ++i) held[i] = std::max(held[i], offers[best][i]);
  }
  return chosen;
}

}  // namespace dictfs::codecs
