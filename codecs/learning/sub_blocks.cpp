#include "codecs/learning/sub_blocks.h"

#include <algorithm>

#include "base/serial.h"

namespace dictfs::codecs {
namespace {

constexpr size_t kStrideBytes = 64;
constexpr size_t kTrialPages = 6;
// A catenation copies its base and needs search tables of its own.
constexpr size_t kMaxBaseBytes = 128 * kKiB;

// The share of `pages` that `sketch` holds and `base` does not.
float new_coverage(const Sketch& sketch, const Candidate* base, std::span<const Probes> pages) {
  size_t hits = 0;
  size_t places = 0;
  for (const Probes& probes : pages) {
    places += probes.places();
    for (const uint64_t hash : probes.hashes()) {
      hits += sketch.holds(hash) && (base == nullptr || !base->sketch.holds(hash)) ? 1 : 0;
    }
  }
  return static_cast<float>(hits) / static_cast<float>(places);
}

// Of a dictionary whose parts are stored already, only the list of parts is new.
size_t cost_of(const Dictionary& dictionary, const Candidate* base) {
  if (dictionary.parts().empty()) return storage_cost(dictionary.pack().size());
  size_t cost = storage_cost(0);
  for (const DictionaryPtr& part : dictionary.parts()) {
    if (part.get() != dictionary_of(base)) cost += storage_cost(part->pack().size());
  }
  return cost;
}

// The stretch's first page, and a few that stand for the rest.
class StretchSample {
 public:
  StretchSample(std::span<const SourcePage> stretch, const SearchSpace& space)
      : space_(space),
        first_(stretch.front()),
        others_(spread(stretch.subspan(1), kTrialPages)),
        rest_bytes_(total_bytes(stretch.subspan(1))) {}

  const std::vector<SourcePage>& others() const { return others_; }

  size_t estimate_bytes(const Candidate* candidate) const {
    size_t sum = 0;
    for (const SourcePage& page : others_) sum += space_.trial_bytes(page, candidate);
    return space_.trial_bytes(first_, candidate) + sum * rest_bytes_ / total_bytes(others_);
  }

 private:
  const SearchSpace& space_;
  SourcePage first_;
  std::vector<SourcePage> others_;
  size_t rest_bytes_;
};

}  // namespace

Bytes first_sub_block(ByteView page) {
  return copy_of(page.first(std::min(page.size(), kSubBlockBytes)));
}

Bytes strided_sub_blocks(ByteView page) {
  Bytes content;
  for (size_t start = 0; start < page.size(); start += kSubBlockBytes) {
    ByteWriter(content).bytes(page.subspan(start, std::min(kStrideBytes, page.size() - start)));
  }
  return content;
}

SubBlockScout::SubBlockScout(const Rules& rules, const SearchSpace& space)
    : rules_(rules),
      space_(space),
      budget_(rules.may_make(DictionaryKind::learned, space.mode) ? kBesideLearning
                                                                  : kWithoutLearning) {}

std::vector<SubBlockScout::Parts> SubBlockScout::proposals(ByteView page,
                                                           const Candidate* base) const {
  const auto may_make = [&](DictionaryKind kind) { return rules_.may_make(kind, space_.mode); };
  const bool may_catenate = may_make(DictionaryKind::catenated);
  // Asking for catenations alone permits the pieces to make them from.
  const bool only_as_parts =
      may_catenate && !may_make(DictionaryKind::first) && !may_make(DictionaryKind::strided);
  Parts pieces;
  if (only_as_parts || may_make(DictionaryKind::first)) {
    pieces.push_back(
        Dictionary::make(DictionaryKind::first, space_.page_class.type, first_sub_block(page)));
  }
  if (only_as_parts || may_make(DictionaryKind::strided)) {
    pieces.push_back(Dictionary::make(DictionaryKind::strided, space_.page_class.type,
                                      strided_sub_blocks(page)));
  }

  const bool extends_base = may_catenate && base != nullptr && base->dictionary->parts().empty() &&
                            base->dictionary->content().size() <= kMaxBaseBytes;
  std::vector<Parts> all;
  for (const DictionaryPtr& piece : pieces) {
    if (extends_base) {
      all.push_back({base->dictionary, piece});
    } else if (!only_as_parts) {
      all.push_back({piece});
    }
  }
  if (may_catenate && !extends_base && pieces.size() == 2) all.push_back({pieces[1], pieces[0]});
  return all;
}

const CandidatePtr& SubBlockScout::scout(std::span<const SourcePage> stretch) {
  if (budget_.trials == 0 || stretch.size() < 2) return latest_;
  const StretchSample sample(stretch, space_);
  std::vector<Probes> probes;
  for (const SourcePage& page : sample.others()) probes.emplace_back(page.bytes);
  Candidates present = space_.dictionaries;
  if (latest_) present.push_back(latest_);
  const Match match = best_match(present, probes[probes.size() / 2]);
  const Candidate* base = match.coverage >= kConvincingCoverage ? match.candidate : nullptr;

  std::optional<size_t> bytes_to_beat;
  CandidatePtr best;
  for (Parts& parts : proposals(stretch.front().bytes, base)) {
    if (new_coverage(Sketch(parts.back()->history()), base, probes) < budget_.min_new_coverage) {
      continue;
    }
    if (!bytes_to_beat) {
      --budget_.trials;
      bytes_to_beat = sample.estimate_bytes(base) * (100 - budget_.min_saving_percent) / 100;
    }
    auto candidate = std::make_shared<const Candidate>(
        parts.size() == 1 ? parts.front() : Dictionary::catenate(std::move(parts)));
    const size_t bytes =
        sample.estimate_bytes(candidate.get()) + cost_of(*candidate->dictionary, base);
    if (bytes < *bytes_to_beat) std::tie(best, *bytes_to_beat) = std::pair(candidate, bytes);
  }
  if (best) latest_ = best;
  return latest_;
}

}  // namespace dictfs::codecs
