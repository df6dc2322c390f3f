#include "store/upkeep/run_survey.h"

#include <algorithm>
#include <bit>

#include "codecs/similar/fingerprint.h"
#include "store/data/stored_pages.h"

namespace dictfs::store {
namespace {

constexpr size_t kRunsPerSurveyStep = 64;
// The features seen are a bit each. Past about 30 GB of pages the bits begin to run out, and fewer
// pages seem spare.
constexpr size_t kBitsPerRun = 16 * kRunSlots * codecs::Fingerprint::kMaxFeatures;
constexpr size_t kMaxFeatureBits = size_t{8} * 32 * kMiB;

struct RunReading {
  std::array<codecs::Fingerprint, kRunSlots> prints;
  codecs::PageClass page_class;
  uint64_t bytes = 0;
};

RunReading read_for_survey(const UpkeepParts& parts, RunId id, codecs::DataType type) {
  RunReading reading;
  std::map<codecs::PageClass, size_t> bytes_by_class;
  StoredPages stored(parts.metadata, parts.loader);
  for (size_t slot = 0; slot < kRunSlots; ++slot) {
    const ByteView page = codecs::trim_zeros(stored.any({id, slot}));
    if (page.empty()) continue;
    reading.prints[slot] = codecs::Fingerprint::of(page);
    reading.bytes += page.size();
    const codecs::PageClass page_class = codecs::classify_page(page, type);
    bytes_by_class[page_class] += page.size();
    if (bytes_by_class[page_class] > bytes_by_class[reading.page_class]) {
      reading.page_class = page_class;
    }
  }
  return reading;
}

// The runs come last first, so `seen` holds the features of all later pages.
uint64_t find_spare_slots(const RunReading& reading, std::vector<bool>& seen) {
  uint64_t spare = 0;
  for (size_t slot = kRunSlots; slot-- > 0;) {
    const auto features = reading.prints[slot].features();
    size_t shared = 0;
    for (const codecs::Feature& feature : features) {
      auto bit = seen[feature.hash % seen.size()];
      shared += bit ? 1 : 0;
      bit = true;
    }
    if (4 * shared <= 3 * features.size()) spare |= uint64_t{1} << slot;
  }
  return spare;
}

}  // namespace

void RunSurvey::add(RunId id, codecs::DataType type) {
  if (runs_.try_emplace(id).second) order_.emplace_back(id, type);
}

void RunSurvey::read(const UpkeepParts& parts, const codecs::Scheduler& scheduler,
                     const ProgressCallback& progress) {
  if (order_.empty()) return;
  std::ranges::reverse(order_);
  std::vector<bool> seen(std::min(std::bit_ceil(order_.size() * kBitsPerRun), kMaxFeatureBits));
  std::map<codecs::PageClass, uint64_t> bytes_by_class;
  for (size_t first = 0; first < order_.size(); first += kRunsPerSurveyStep) {
    progress({"surveying", first, order_.size(), Progress::Unit::items});
    std::vector<RunReading> readings(std::min(kRunsPerSurveyStep, order_.size() - first));
    scheduler.for_each(readings.size(), [&](size_t turn) {
      scheduler.give_way();
      const size_t i = readings.size() - 1 - turn;  // The order on the disk.
      readings[i] = read_for_survey(parts, order_[first + i].first, order_[first + i].second);
    });
    for (size_t i = 0; i < readings.size(); ++i) {
      runs_[order_[first + i].first] = {readings[i].page_class,
                                        find_spare_slots(readings[i], seen)};
      bytes_by_class[readings[i].page_class] += readings[i].bytes;
    }
  }
  order_ = {};
  families_.clear();
  for (const auto& [page_class, bytes] : bytes_by_class) families_.push_back({page_class, bytes});
  std::ranges::stable_sort(families_, std::greater(), &Family::bytes);
}

codecs::PageClass RunSurvey::class_of(RunId id) const {
  const auto found = runs_.find(id);
  return found != runs_.end() ? found->second.page_class : families_.back().page_class;
}

uint64_t RunSurvey::spare_slots(RunId id) const {
  const auto found = runs_.find(id);
  return found != runs_.end() ? found->second.spare_slots : 0;
}

}  // namespace dictfs::store
