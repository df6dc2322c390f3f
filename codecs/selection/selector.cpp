#include "codecs/selection/selector.h"

#include <algorithm>
#include <cmath>

#include "codecs/methods/methods.h"
#include "codecs/page_statistics.h"

namespace dictfs::codecs {
namespace {

// What a store spends beyond the payload.
constexpr size_t kDictionaryIdBytes = 1;
constexpr size_t kChangeOfChoiceBytes = 3;
// lzarith is several times slower to decode than the rest, so it must save one byte in this many.
constexpr size_t kLzarithHandicap = 64;

// How much of its score a dictionary carries to the next page.
constexpr float kScoreMemory = 0.4F;
// Sketches cannot tell apart dictionaries that score this close.
constexpr float kCloseScore = 0.04F;
// A winner is challenged when its payload changes by this share of the page.
constexpr float kDrift = 0.15F;

// Page statistics tell whether these can win, so they need no trial.
bool is_sized_by_statistics(const Method* method) {
  return method->id == MethodId::mask || method->id == MethodId::rle ||
         method->id == MethodId::records || method->id == MethodId::arith;
}

size_t least_bytes(const Method* method, ByteView page, const PageSurvey& survey,
                   const Histogram& histogram) {
  if (method->id == MethodId::mask) return mask_payload_bytes(histogram);
  if (method->id == MethodId::rle) return rle_lower_bound_bytes(survey);
  if (method->id == MethodId::records) return records_payload_bytes(page, survey, histogram);
  // An adaptive coder beats the page's entropy where the statistics drift.
  return method->id == MethodId::arith ? entropy_bytes(histogram) * 9 / 10 : SIZE_MAX;
}

}  // namespace

void Selector::Contest::start(ByteView bytes, uint64_t page_index, size_t limit_bytes,
                              Choice favourite) {
  bytes_ = bytes;
  page_index_ = page_index;
  limit_bytes_ = limit_bytes;
  favourite_ = favourite;
  best_ = {{}, bytes};
}

void Selector::Contest::enter(Choice choice, int level) {
  if (choice == best_.choice) return;
  auto& buffer = buffers_[best_.payload.data() == buffers_[0].data() ? 1 : 0];
  const auto size = choice.method->encode(
      bytes_, {dictionary_of(choice.candidate), level_for(choice.method, level), page_index_},
      {buffer.data(), limit_bytes_});
  if (!size) return;
  const size_t cost = *size + (choice.candidate != nullptr ? kDictionaryIdBytes : 0) +
                      (choice == favourite_ ? 0 : kChangeOfChoiceBytes) +
                      (choice.method == &kLzarithMethod ? *size / kLzarithHandicap : 0);
  if (best_.choice.method != nullptr &&
      (cost > best_cost_ ||
       (cost == best_cost_ && !decodes_faster(choice.method, best_.choice.method)))) {
    return;
  }
  best_ = {choice, {buffer.data(), *size}};
  best_cost_ = cost;
  limit_bytes_ = std::min(limit_bytes_, cost);
}

Selection Selector::select(const SourcePage& page, const SearchSpace& space,
                           const Candidate* extra) {
  contest_.start(page.bytes, page.index, rules_.payload_limit(page.bytes.size()), previous_);
  if (!space.methods.empty() && space.methods.front() == &kFillMethod) {
    contest_.enter({&kFillMethod}, 0);
  }
  if (contest_.best().choice.method == nullptr) {
    rank_dictionaries(page.bytes, space, extra);
    if (!is_incompressible(page.bytes, space)) {
      list_choices(space, false);
      enter_choices(page, effort_of(space.mode));
      enter_by_statistics(page.bytes, space);
    }
  }
  Selection selection = contest_.best();
  if (selection.choice.method == nullptr) selection.choice.method = &kRawMethod;
  previous_ = selection.choice;
  return selection;
}

Selection Selector::select_for_group(const SourcePage& joined, const SearchSpace& space,
                                     const Candidate* extra) {
  contest_.start(joined.bytes, joined.index, rules_.payload_limit(joined.bytes.size()), previous_);
  rank_dictionaries(joined.bytes, space, extra);
  list_choices(space, true);
  enter_choices(joined, effort_of(space.mode));
  previous_ = contest_.best().choice;
  return contest_.best();
}

const Candidate* Selector::favourite_for(ByteView joined, const SearchSpace& space) {
  rank_dictionaries(joined, space, nullptr);
  return ranks_.empty() ? nullptr : ranks_.front().candidate;
}

void Selector::rank_dictionaries(ByteView page, const SearchSpace& space, const Candidate* extra) {
  const auto is_ranked = [&](const Candidate* candidate) {
    return std::ranges::find(ranks_, candidate, &Rank::candidate) != ranks_.end();
  };
  if (&space != space_) {
    space_ = &space;
    ranks_.clear();
    unranked_left_ = 0;
    for (const CandidatePtr& candidate : space.dictionaries) ranks_.push_back({candidate.get()});
  }
  if (extra != nullptr && !is_ranked(extra)) {
    ranks_.insert(ranks_.begin(), {extra});
    unranked_left_ = 0;
  }
  if (ranks_.empty()) return;
  if (unranked_left_ > 0) {
    --unranked_left_;
    return;
  }
  const Probes probes(page);
  for (Rank& rank : ranks_) {
    rank.coverage = rank.candidate->sketch.coverage(probes);
    rank.score = rank.score * kScoreMemory + rank.coverage;
  }
  // An insertion sort: stable, free of allocation, and the order seldom changes.
  for (auto next = ranks_.begin(); next != ranks_.end(); ++next) {
    const auto place =
        std::ranges::upper_bound(ranks_.begin(), next, next->score, std::greater(), &Rank::score);
    std::rotate(place, next, next + 1);
  }
  const float lead = ranks_[0].coverage - (ranks_.size() > 1 ? ranks_[1].coverage : 0);
  if (lead >= kConvincingCoverage && space.page_class.type != DataType::compressed) {
    unranked_left_ = effort_of(space.mode).reuse_pages / 4;
  }
}

// Even byte frequencies rule out entropy coding. That leaves matches: in a dictionary, or in the
// page itself, where LZ4 finds out quickest.
bool Selector::is_incompressible(ByteView page, const SearchSpace& space) const {
  if (space.page_class.type != DataType::compressed || rules_.methods_are_forced() ||
      rules_.min_saving_percent() == 0) {
    return false;
  }
  if (!ranks_.empty() && ranks_.front().coverage >= kConvincingCoverage) return false;
  std::array<uint8_t, kPageBytes> payload;
  return !kLz4Method.encode(page, {}, {payload.data(), page.size() - 1});
}

bool Selector::leader_has_foreign_tables() const {
  if (ranks_.empty()) return false;
  const Dictionary& leader = *ranks_.front().candidate->dictionary;
  return leader.has_entropy_tables() && leader.type() != space_->page_class.type;
}

void Selector::list_choices(const SearchSpace& space, bool for_group) {
  choices_.clear();
  size_t tried = std::min(ranks_.size(), effort_of(space.mode).tried_on_page);
  while (tried > 1 && ranks_[tried - 1].score + kCloseScore < ranks_[0].score) --tried;
  const bool try_without =
      tried == 0 || ranks_.front().coverage < kConvincingCoverage || leader_has_foreign_tables();
  for (const Method* method : space.methods) {
    if (method == &kFillMethod || is_sized_by_statistics(method)) continue;
    if (for_group && !method->takes_groups) continue;
    if (try_without || !method->takes_dictionary) choices_.push_back({method});
    for (size_t i = 0; method->takes_dictionary && i < tried; ++i) {
      choices_.push_back({method, ranks_[i].candidate});
    }
  }
}

// They win only where there is little to find, and for that a quick search will do. This leaves
// the choices of lzarith alone.
void Selector::enter_rivals_of_lzarith() {
  const auto is_rival = [](Choice choice) { return choice.method != &kLzarithMethod; };
  for (const Choice choice : choices_) {
    if (is_rival(choice)) contest_.enter(choice, effort_of(Mode::standard).level);
  }
  std::erase_if(choices_, is_rival);
}

void Selector::enter_choices(const SourcePage& page, const Effort& effort) {
  if (space_->has_method(MethodId::lzarith)) enter_rivals_of_lzarith();
  const auto ratio = [&] {
    return static_cast<float>(contest_.best().payload.size()) /
           static_cast<float>(page.bytes.size());
  };
  if (choices_.size() <= 1) {
    enter_all(effort);
    return;
  }
  if (reuses_left_ > 0 && std::ranges::find(choices_, winner_) != choices_.end()) {
    --reuses_left_;
    contest_.enter(winner_, effort.level);
    if (std::abs(ratio() - winner_ratio_) < kDrift) return;
  }
  // On a sample, even tables that do not suit the page beat having to describe one's own.
  if (page.bytes.size() <= 2 * effort.sample_bytes || leader_has_foreign_tables()) {
    enter_all(effort);
  } else {
    enter_by_sample(page, effort);
  }
  winner_ = contest_.best().choice.method != nullptr ? contest_.best().choice : choices_.front();
  winner_ratio_ = ratio();
  reuses_left_ = effort.reuse_pages;
}

void Selector::enter_by_sample(const SourcePage& page, const Effort& effort) {
  const ByteView sample =
      page.bytes.subspan((page.bytes.size() - effort.sample_bytes) / 2, effort.sample_bytes);
  Contest trial;
  trial.start(sample, page.index, sample.size() - 1, {});
  // A short sample overstates the cost of zstd's entropy tables, so its best goes on to the whole
  // page even if it loses. So does the first choice if the sample is too short for any saving.
  for (const bool zstd_round : {true, false}) {
    const auto in_round = [&](Choice choice) { return is_zstd(choice.method) == zstd_round; };
    const auto first = std::ranges::find_if(choices_, in_round);
    if (first == choices_.end()) continue;
    for (const Choice choice : choices_) {
      if (in_round(choice)) trial.enter(choice, effort.level);
    }
    const Choice finalist = trial.best().choice.method != nullptr ? trial.best().choice : *first;
    if (in_round(finalist)) contest_.enter(finalist, effort.level);
  }
}

// zstd goes first: it is the usual winner, and its result lets the others give up early.
void Selector::enter_all(const Effort& effort) {
  for (const bool zstd_round : {true, false}) {
    for (const Choice choice : choices_) {
      if (is_zstd(choice.method) == zstd_round) contest_.enter(choice, effort.level);
    }
  }
}

void Selector::enter_by_statistics(ByteView page, const SearchSpace& space) {
  if (std::ranges::none_of(space.methods, is_sized_by_statistics)) return;
  const PageSurvey survey = survey_page(page);
  const Histogram histogram = count_bytes(page);
  for (const Method* method : space.methods) {
    if (least_bytes(method, page, survey, histogram) <= contest_.limit_bytes()) {
      contest_.enter({method}, 0);
    }
  }
}

size_t least_bytes_by_statistics(ByteView page, const SearchSpace& space) {
  size_t least = page.size();
  if (std::ranges::none_of(space.methods, is_sized_by_statistics)) return least;
  const PageSurvey survey = survey_page(page);
  const Histogram histogram = count_bytes(page);
  for (const Method* method : space.methods) {
    least = std::min(least, least_bytes(method, page, survey, histogram));
  }
  return least;
}

}  // namespace dictfs::codecs
