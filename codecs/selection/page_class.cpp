#include "codecs/selection/page_class.h"

#include <array>
#include <cstdint>
#include <initializer_list>

namespace dictfs::codecs {
namespace {

constexpr size_t kPieceCount = 16;
constexpr size_t kPieceBytes = 32;
constexpr size_t kSampleBytes = kPieceCount * kPieceBytes;

class ByteSample {
 public:
  explicit ByteSample(ByteView page) {
    if (page.size() <= kSampleBytes) {
      for (const uint8_t byte : page) ++counts_[byte];
      size_ = page.size();
      return;
    }
    const size_t step = (page.size() - kPieceBytes) / (kPieceCount - 1);
    // Across the pieces, not along each: their cache misses overlap, and a run of equal bytes does
    // not queue up on one counter.
    for (size_t offset = 0; offset < kPieceBytes; ++offset) {
#pragma GCC unroll 16
      for (size_t piece = 0; piece < kPieceCount; ++piece) ++counts_[page[piece * step + offset]];
    }
    size_ = kSampleBytes;
  }

  size_t percent_of(std::initializer_list<uint8_t> values) const {
    size_t count = 0;
    for (const uint8_t value : values) count += counts_[value];
    return 100 * count / size_;
  }

  size_t percent_between(uint8_t lowest, uint8_t highest) const {
    size_t count = 0;
    for (size_t value = lowest; value <= highest; ++value) count += counts_[value];
    return 100 * count / size_;
  }

  // In random bytes one pair in 256 is equal. A fifth more than that is over four standard
  // deviations away, and is about where entropy coding starts to save 2%.
  bool is_flat() const {
    if (size_ < kSampleBytes) return false;
    uint32_t squares = 0;
    for (const uint32_t count : counts_) squares += count * count;
    return (squares - size_) * 256 * 5 < size_ * (size_ - 1) * 6;
  }

 private:
  std::array<uint16_t, 256> counts_{};
  size_t size_ = 0;
};

// Moves are the commonest instructions, and most carry the prefix for 64-bit operands.
bool looks_like_x86_code(const ByteSample& sample) {
  return sample.percent_of({0x89, 0x8b, 0x8d}) >= 2 &&
         sample.percent_of({0x89, 0x8b, 0x8d, 0x48, 0x4c, 0x0f, 0xe8}) >= 9;
}

// A glance at both ends, which is all that it takes to confirm a file's type.
bool has_ascii_ends(ByteView page) {
  if (page.size() < kPieceBytes) return false;
  uint8_t others = 0;
  for (const ByteView end : {page.first(kPieceBytes), page.last(kPieceBytes)}) {
    for (const uint8_t byte : end) others += byte < '\t' || byte > '~' ? 1 : 0;
  }
  return others == 0;
}

DataType type_of_text(const ByteSample& sample, DataType file_type) {
  if (is_textual(file_type)) return file_type;
  if (sample.percent_of({'"'}) >= 4 && sample.percent_of({':'}) >= 1) return DataType::json;
  if (sample.percent_between('0', '9') >= 20) return DataType::log;
  if (sample.percent_of({'_', ';', '(', ')', '=', '#'}) >= 3) return DataType::source;
  return sample.percent_of({'<', '>'}) >= 3 ? DataType::markup : DataType::text;
}

}  // namespace

PageClass classify_page(ByteView page, DataType file_type) {
  if (page.empty()) return {};
  if (is_textual(file_type) && has_ascii_ends(page)) return {file_type};
  const ByteSample sample(page);
  if (sample.is_flat()) return {DataType::compressed};
  if (file_type == DataType::database || file_type == DataType::numeric) return {file_type};
  if (sample.percent_between(0, '\t' - 1) == 0) return {type_of_text(sample, file_type)};
  if (looks_like_x86_code(sample)) return {DataType::executable, true};
  if (sample.percent_of({0}) >= 40) return {DataType::numeric};
  return {file_type == DataType::executable ? file_type : DataType::unknown};
}

}  // namespace dictfs::codecs
