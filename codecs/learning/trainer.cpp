#include "codecs/learning/trainer.h"

#include <algorithm>

#include "base/serial.h"
#include "codecs/learning/segment_picker.h"
#include "codecs/lzarith/model_trainer.h"
#include "codecs/x86_filter.h"
#include "codecs/zstd_api.h"

namespace dictfs::codecs {
namespace {

// Room for the entropy tables; also the least history worth having.
constexpr size_t kHeaderBytes = 256;

struct Thoroughness {
  size_t sample_bytes;
  size_t table_pages;  // Encoded to count symbols for the entropy tables.
  unsigned sparsity_log;
  size_t overlap;
};

Thoroughness thoroughness_of(const TrainingGoal& goal) {
  if (goal.mode >= Mode::max) return {(goal.filter_x86 ? 8 : 24) * kMiB, 192, 2, 4};
  // A user's large dictionary needs more samples than the learner's.
  const size_t sample_bytes = std::clamp<size_t>(16 * goal.capacity_bytes, kMiB, 24 * kMiB);
  return {sample_bytes, 24, goal.capacity_bytes > 64 * kKiB ? 4U : 3U, 1};
}

std::optional<Bytes> add_entropy_tables(ByteView history, std::span<const ByteView> samples,
                                        size_t table_pages, int level) {
  Bytes joined;
  std::vector<size_t> sizes;
  const size_t count = std::min(table_pages, samples.size());
  for (size_t i = 0; i < count; ++i) {
    const ByteView sample = samples[i * samples.size() / count];
    ByteWriter(joined).bytes(sample);
    sizes.push_back(sample.size());
  }
  Bytes content(history.size() + kHeaderBytes);
  const size_t size = ZDICT_finalizeDictionary(content.data(), content.size(), history.data(),
                                               history.size(), joined.data(), sizes.data(),
                                               static_cast<unsigned>(count), {level, 0, 0});
  if (zstd_failed(size)) return std::nullopt;
  content.resize(size);
  return content;
}

}  // namespace

std::optional<Bytes> train(std::span<const SourcePage> pages, const TrainingGoal& goal) {
  const size_t offered_bytes = total_bytes(pages);
  if (offered_bytes == 0 || goal.capacity_bytes < 2 * kHeaderBytes) return std::nullopt;
  const Thoroughness thoroughness = thoroughness_of(goal);
  const size_t count = divide_up(pages.size() * thoroughness.sample_bytes, offered_bytes);
  const std::vector<SourcePage> chosen = spread(pages, std::min(count, kMaxPickerSamples));

  std::vector<Bytes> filtered;
  std::vector<ByteView> samples;
  for (const SourcePage& page : chosen) {
    samples.push_back(page.bytes);
    if (!goal.filter_x86) continue;
    apply_x86_filter(filtered.emplace_back(copy_of(page.bytes)), page.index);
    samples.back() = filtered.back();
  }

  // A segment is stored twice, so it must serve more than the page that it came from and one other.
  // The samples show only their share of that.
  const float sampled_share = goal.served_bytes == 0 ? 0
                                                     : static_cast<float>(total_bytes(chosen)) /
                                                           static_cast<float>(goal.served_bytes);
  const Bytes history = pick_segments(
      samples, {std::min(goal.capacity_bytes, kMaxDictionaryBytes) - kHeaderBytes,
                thoroughness.sparsity_log, thoroughness.overlap, sampled_share, goal.scheduler});
  if (history.size() < kHeaderBytes / 2) return std::nullopt;
  return add_entropy_tables(history, samples, thoroughness.table_pages, effort_of(goal.mode).level);
}

Bytes with_model(Bytes content, std::span<const SourcePage> pages, size_t group_pages,
                 const TrainingGoal& goal) {
  const size_t offered_bytes = total_bytes(pages);
  const size_t wanted_bytes = std::clamp(offered_bytes / 8, 256 * kKiB, 3 * kMiB);
  const size_t offered = divide_up(pages.size(), group_pages);
  std::vector<Bytes> groups(
      std::min<size_t>(offered, divide_up(offered * wanted_bytes, offered_bytes)));
  std::vector<SourcePage> samples;
  for (size_t i = 0; i < groups.size(); ++i) {
    const auto rest = pages.subspan(i * offered / groups.size() * group_pages);
    for (const SourcePage& page : rest.first(std::min(group_pages, rest.size()))) {
      ByteWriter(groups[i]).bytes(page.bytes);
    }
    samples.push_back({groups[i], rest[0].file, rest[0].index});
  }
  const size_t header_bytes =
      content.empty() ? 0 : ZDICT_getDictHeaderSize(content.data(), content.size());
  const Bytes model = lzarith::train_model(ByteView(content).subspan(header_bytes), samples,
                                           goal.served_bytes, *goal.scheduler);
  content.insert(content.begin() + static_cast<ptrdiff_t>(header_bytes), model.begin(),
                 model.end());
  return content;
}

std::optional<Bytes> train_dictionary(std::span<const ByteView> samples, size_t capacity_bytes,
                                      Mode mode) {
  std::vector<SourcePage> pages;
  for (const ByteView sample : samples) {
    for (size_t start = 0; start < sample.size(); start += kPageBytes) {
      const ByteView page = sample.subspan(start, std::min(kPageBytes, sample.size() - start));
      if (classify_page(page, DataType::unknown).type != DataType::compressed) {
        pages.push_back({page});
      }
    }
  }
  return train(pages, {capacity_bytes, mode});
}

}  // namespace dictfs::codecs
