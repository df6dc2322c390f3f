#include "codecs/compressor.h"

#include <algorithm>
#include <array>
#include <mutex>

#include "base/serial.h"
#include "codecs/zstd_api.h"

namespace dictfs::codecs {

struct WindowPlan {
  DictionaryPtr dictionary;
};

struct Compressor::Parts {
  CompressorOptions options;
  std::mutex mutex;
  std::vector<DictionaryPtr> candidates;
};

Compressor::Compressor(CompressorOptions options) : parts_(std::make_unique<Parts>()) {
  parts_->options = std::move(options);
}

Compressor::~Compressor() = default;

size_t Compressor::write_window_bytes() {
  return 8 * kMiB;
}

size_t Compressor::recompress_window_bytes(Mode /*mode*/) {
  return 32 * kMiB;
}

std::shared_ptr<const WindowPlan> Compressor::plan(std::span<const PageGroup> window) {
  std::vector<ByteView> samples;
  for (const PageGroup& group : window) {
    if (group.policy.learn) samples.push_back(group.pages.front());
  }
  if (auto content = train_dictionary(samples, 16 * kKiB, Mode::standard)) {
    add_candidate(Dictionary::make(DictionaryKind::learned, DataType::unknown, *content));
  }
  const std::vector<DictionaryPtr> all = candidates();
  return std::make_shared<WindowPlan>(WindowPlan{all.empty() ? nullptr : all.back()});
}

EncodedGroup Compressor::encode(const WindowPlan& plan, std::span<const PageGroup> window,
                                size_t index) {
  EncodedGroup result;
  std::array<uint8_t, kPageBytes> payload;
  for (const ByteView page : window[index].pages) {
    const auto size =
        find_method(MethodId::zstd)
            ->encode(page, {plan.dictionary.get()}, {payload.data(), page.size() - 1});
    const bool shrunk = size && window[index].policy.mode != Mode::off;
    result.pages.push_back(shrunk ? EncodedPage{MethodId::zstd, plan.dictionary, *size}
                                  : EncodedPage{MethodId::raw, nullptr, page.size()});
    ByteWriter(result.payloads).bytes(shrunk ? ByteView(payload.data(), *size) : page);
  }
  return result;
}

std::vector<Trial> Compressor::explain(ByteView page, const Policy& /*policy*/) {
  std::vector<Trial> trials;
  Bytes payload(page.size());
  for (const Method* method : all_methods()) {
    trials.push_back({method->id, nullptr, method->encode(page, {}, payload)});
  }
  return trials;
}

void Compressor::add_candidate(DictionaryPtr dictionary) {
  const std::lock_guard lock(parts_->mutex);
  auto& all = parts_->candidates;
  all.push_back(std::move(dictionary));
  if (all.size() > parts_->options.max_dictionaries) all.erase(all.begin());
}

void Compressor::remove_candidate(DictionaryId id) {
  const std::lock_guard lock(parts_->mutex);
  std::erase_if(parts_->candidates, [&](const DictionaryPtr& one) { return one->id() == id; });
}

std::vector<DictionaryPtr> Compressor::candidates() const {
  const std::lock_guard lock(parts_->mutex);
  return parts_->candidates;
}

void Compressor::forget_samples() {
  remove_candidate(DictionaryId::none);
}

std::vector<DictionaryPtr> make_built_in_dictionaries() {
  return {};
}

std::optional<Bytes> train_dictionary(std::span<const ByteView> samples, size_t capacity_bytes,
                                      Mode /*mode*/) {
  Bytes joined;
  std::vector<size_t> sizes;
  for (const ByteView sample : samples) {
    ByteWriter(joined).bytes(sample);
    sizes.push_back(sample.size());
  }
  if (samples.size() < 16) return std::nullopt;
  Bytes content(capacity_bytes);
  const size_t size = ZDICT_trainFromBuffer(content.data(), content.size(), joined.data(),
                                            sizes.data(), sizes.size());
  if (zstd_failed(size)) return std::nullopt;
  content.resize(size);
  return content;
}

}  // namespace dictfs::codecs
