#include "codecs/lzarith/filters.h"

#include <bit>
#include <cmath>
#include <cstdlib>

#include "codecs/selection/page_class.h"
#include "codecs/x86_filter.h"

namespace dictfs::codecs::lzarith {
namespace {

constexpr unsigned kTypeBits = 2;
constexpr unsigned kIndexBits = std::countr_zero(kX86PageIndexPeriod);
constexpr unsigned kStrideBits = std::countr_zero(Shape::kMaxStride);
constexpr size_t kMinTableBytes = 512;
// The estimate knows nothing of matches, so a table gets a trial even if it seems a little worse.
constexpr double kTrialMargin = 1.4;

// The distance at which bytes are most alike. Its multiples do about as well, and lose.
unsigned find_stride(ByteView sample) {
  unsigned best = 1;
  int best_sum = INT32_MAX;
  for (unsigned stride = 1; stride <= Shape::kMaxStride; ++stride) {
    int sum = 0;
    for (size_t i = Shape::kMaxStride; i < sample.size(); ++i) {
      sum += std::abs(sample[i] - sample[i - stride]);
    }
    if (sum >= best_sum - best_sum / 8) continue;
    best = stride;
    best_sum = sum;
  }
  return best;
}

// The entropy of the columns, and a byte for each value that one of them has to learn.
double estimate_bytes(ByteView sample, unsigned stride) {
  double bits = 0;
  for (size_t lane = 0; lane < stride; ++lane) {
    std::array<uint16_t, 256> counts{};
    float total = 0;
    for (size_t i = lane; i < sample.size(); i += stride, ++total) ++counts[sample[i]];
    for (const float count : counts) {
      if (count > 0) bits += count * std::log2(total / count) + 4;
    }
  }
  return bits / 8;
}

}  // namespace

Filter Filter::for_code(ByteView pages, uint64_t page_index) {
  if (!classify_page(pages, DataType::unknown).is_x86_code) return {};
  return {Type::x86, static_cast<uint32_t>(page_index % kX86PageIndexPeriod)};
}

std::optional<Filter> Filter::for_table(ByteView pages, size_t rival_bytes) {
  if (pages.size() < kMinTableBytes) return std::nullopt;
  const size_t sample_bytes = std::min(pages.size(), kPageBytes);
  Bytes sample = copy_of(pages.subspan((pages.size() - sample_bytes) / 2, sample_bytes));
  Filter filter{.type = Type::differences, .stride = find_stride(sample)};
  const double as_they_are = estimate_bytes(sample, filter.stride);
  filter.apply(sample);
  const double as_differences = estimate_bytes(sample, filter.stride);
  if (as_they_are <= as_differences) filter.type = Type::columns;
  const double ratio = std::min(as_they_are, as_differences) / static_cast<double>(sample_bytes);
  const double rival = static_cast<double>(rival_bytes) / static_cast<double>(pages.size());
  return ratio < rival * kTrialMargin ? std::optional(filter) : std::nullopt;
}

Filter Filter::read(RangeDecoder& in) {
  Filter filter{static_cast<Type>(in.even_bits(kTypeBits))};
  if (filter.type == Type::x86) filter.page_index = in.even_bits(kIndexBits);
  if (filter.is_table()) filter.stride = in.even_bits(kStrideBits) + 1;
  return filter;
}

void Filter::write(RangeEncoder& out) const {
  out.even_bits(static_cast<uint32_t>(type), kTypeBits);
  if (type == Type::x86) out.even_bits(page_index, kIndexBits);
  if (is_table()) out.even_bits(stride - 1, kStrideBits);
}

// The borrow runs on from byte to byte, which subtracts little-endian numbers of any width.
void Filter::apply(MutableBytes pages) const {
  if (type == Type::x86) filter_pages(pages, page_index, apply_x86_filter);
  if (type != Type::differences) return;
  std::array<uint8_t, Shape::kMaxStride> before{};
  int borrow = 0;
  for (size_t i = 0, lane = 0; i < pages.size(); ++i, lane = lane + 1 < stride ? lane + 1 : 0) {
    const int difference = pages[i] - before[lane] - borrow;
    before[lane] = pages[i];
    pages[i] = static_cast<uint8_t>(difference);
    borrow = difference < 0 ? 1 : 0;
  }
}

void Filter::undo(MutableBytes pages) const {
  if (type == Type::x86) filter_pages(pages, page_index, undo_x86_filter);
  if (type != Type::differences) return;
  unsigned sum = 0;
  for (size_t i = stride; i < pages.size(); ++i) {
    sum = pages[i] + pages[i - stride] + (sum >> 8);
    pages[i] = static_cast<uint8_t>(sum);
  }
}

}  // namespace dictfs::codecs::lzarith
