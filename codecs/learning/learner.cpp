#include "codecs/learning/learner.h"

#include <algorithm>
#include <atomic>
#include <deque>

#include "base/serial.h"
#include "codecs/learning/trainer.h"

namespace dictfs::codecs {
namespace {

// Less than this repays no dictionary.
constexpr size_t kMinTrainingBytes = 96 * kKiB;
// A partition of this size is learned from without the reservoir.
constexpr size_t kLargePartitionBytes = Reservoir::kMaxBytes;
// The longest waits between attempts, after a success and after a failure.
constexpr size_t kMaxPatienceBytes = 16 * kMiB;
constexpr size_t kMaxBackOffBytes = 32 * kMiB;
// The data has changed when the dictionaries hold this much less of it than they did. A
// trickle shows one file at a time, so it swings far more without any lasting change.
constexpr float kDriftedCoverage = 0.85F;
constexpr float kDriftedTrickleCoverage = 0.3F;
// Held-out pages do not show what later windows save, nor the pages that lent the segments.
constexpr double kUnseenSavingFactor = 1.5;
constexpr size_t kAveragedPages = 64;

float mean_coverage(std::span<const SourcePage> pages, const Candidates& candidates) {
  const std::vector<SourcePage> surveyed = spread(pages, kAveragedPages);
  float sum = 0;
  for (const SourcePage& page : surveyed) {
    sum += best_match(candidates, Probes(page.bytes, 64)).coverage;
  }
  return sum / static_cast<float>(surveyed.size());
}

// Each limit keeps a dictionary and a page within a size class of zstd's search tables.
size_t capacity_for(size_t served_bytes, size_t sample_bytes, const SearchSpace& space) {
  size_t limit = space.mode >= Mode::max ? 1016 * kKiB : 112 * kKiB;
  if (space.dictionary_method()->id == MethodId::lz4) limit = 32 * kKiB;
  const size_t share = served_bytes / (space.mode >= Mode::max ? 16 : 32);
  return std::clamp(std::min(share, sample_bytes / 8), 4 * kKiB, limit);
}

struct Split {
  std::vector<SourcePage> training;
  std::vector<SourcePage> held_out;  // As they will be encoded: pages, or groups.
  std::deque<Bytes> groups;
};

Split hold_out(std::span<const SourcePage> pages, const SearchSpace& space) {
  const bool in_groups = space.is_grouped && space.dictionary_method()->takes_groups;
  const size_t unit = in_groups ? kGroupPages : 1;
  const size_t wanted = space.mode >= Mode::max ? 128 / unit : in_groups ? 12 : 24;
  const size_t step = std::max<size_t>(pages.size() / unit / wanted, 6);
  Split split;
  for (size_t i = 0; i < pages.size(); ++i) {
    if (i / unit % step != step / 2) {
      split.training.push_back(pages[i]);
      continue;
    }
    if (i % unit == 0) {
      split.groups.emplace_back();
      split.held_out.push_back(pages[i]);
    }
    ByteWriter(split.groups.back()).bytes(pages[i].bytes);
    split.held_out.back().bytes = split.groups.back();
  }
  return split;
}

// Bytes saved for each byte of pages, given that the selector can keep to the old choice.
double saving_rate(const Candidate& newcomer, std::span<const SourcePage> pages,
                   const SearchSpace& space) {
  std::atomic<size_t> saved_bytes = 0;
  space.scheduler->for_each(pages.size(), [&](size_t i) {
    space.scheduler->give_way();
    const SourcePage& page = pages[i];
    const Match present = best_match(space.dictionaries, Probes(page.bytes));
    size_t before = space.trial_bytes(page, present.candidate);
    if (present.candidate != nullptr && present.coverage < kConvincingCoverage) {
      before = std::min(before, space.trial_bytes(page, nullptr));
    }
    saved_bytes += before - std::min(before, space.trial_bytes(page, &newcomer));
  });
  return static_cast<double>(saved_bytes) / static_cast<double>(total_bytes(pages));
}

CandidatePtr learn(const Split& split, size_t served_bytes, const SearchSpace& space) {
  if (split.held_out.empty()) return nullptr;
  const MethodId method = space.dictionary_method()->id;
  const TrainingGoal goal{
      capacity_for(served_bytes, total_bytes(split.training), space), space.mode, served_bytes,
      method == MethodId::zstd_x86 || (method == MethodId::lzarith && space.page_class.is_x86_code),
      space.scheduler};
  std::optional<Bytes> content = train(split.training, goal);
  if (method == MethodId::lzarith) {
    content = with_model(std::move(content).value_or(Bytes()), split.training,
                         space.is_grouped ? kGroupPages : 1, goal);
  }
  if (!content) return nullptr;
  auto candidate = std::make_shared<const Candidate>(
      Dictionary::make(DictionaryKind::learned, space.page_class.type, std::move(*content)));
  const double saved_bytes = saving_rate(*candidate, split.held_out, space) *
                             static_cast<double>(served_bytes) * kUnseenSavingFactor;
  const size_t cost = storage_cost(candidate->dictionary->pack(space.packing).size());
  return saved_bytes > static_cast<double>(cost) ? candidate : nullptr;
}

}  // namespace

CandidatePtr Learner::study(std::span<const SourcePage> pages, const SearchSpace& space) {
  if (pages.empty() || space.page_class.type == DataType::compressed) return nullptr;
  const std::optional<TrainingJob> job =
      note(pages, space, mean_coverage(pages, space.dictionaries));
  if (!job) return nullptr;

  const std::vector<SourcePage> earlier = job->earlier.pages();
  const Split split = hold_out(earlier.empty() ? pages : earlier, space);
  CandidatePtr learned = learn(split, job->served_bytes, space);

  Candidates now = space.dictionaries;
  if (learned) now.push_back(learned);
  const float coverage = mean_coverage(earlier.empty() ? pages : earlier, now);
  const std::lock_guard lock(mutex_);
  if (job->era != era_) return nullptr;
  Stream& stream = streams_[space.page_class];
  stream.usual_coverage = stream.recent_coverage = coverage;
  if (!learned) stream.patience_bytes = std::min(2 * stream.patience_bytes, kMaxBackOffBytes);
  return learned;
}

std::optional<Learner::TrainingJob> Learner::note(std::span<const SourcePage> pages,
                                                  const SearchSpace& space, float coverage) {
  const size_t partition_bytes = total_bytes(pages);
  const bool is_large = partition_bytes >= kLargePartitionBytes;
  const std::lock_guard lock(mutex_);
  Stream& stream = streams_[space.page_class];
  size_t new_bytes = is_large ? partition_bytes : 0;
  if (!is_large) {
    for (const SourcePage& page : pages) new_bytes += stream.reservoir.add(page);
  }
  stream.waiting_bytes += new_bytes;
  const float weight = static_cast<float>(std::min(pages.size(), kAveragedPages)) / kAveragedPages;
  stream.recent_coverage += weight * (coverage - stream.recent_coverage);

  const float drifted =
      pages.size() < kAveragedPages / 2 ? kDriftedTrickleCoverage : kDriftedCoverage;
  const bool has_drifted = stream.recent_coverage < drifted * stream.usual_coverage &&
                           stream.waiting_bytes >= kLargePartitionBytes;
  const bool is_due = stream.waiting_bytes >= std::max(stream.patience_bytes, kMinTrainingBytes);
  if (!is_due && !has_drifted && !(is_large && space.mode >= Mode::max)) return std::nullopt;

  // What has been arriving for a while is expected to go on for as long again, but a few samples
  // cannot vouch for much.
  TrainingJob job{is_large ? Reservoir() : stream.reservoir, stream.waiting_bytes, era_};
  const size_t sample_bytes = is_large ? partition_bytes : stream.reservoir.held_bytes();
  job.served_bytes = std::min<size_t>(job.served_bytes, (is_large ? 2 : 8) * sample_bytes);
  stream.patience_bytes = std::min(2 * stream.waiting_bytes, kMaxPatienceBytes);
  stream.waiting_bytes = 0;
  return job;
}

void Learner::forget_samples() {
  const std::lock_guard lock(mutex_);
  streams_.clear();
  ++era_;
}

}  // namespace dictfs::codecs
