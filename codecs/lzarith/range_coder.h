// A binary range coder whose probabilities adapt, each at its own rate.
#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>

#include "base/bytes.h"

namespace dictfs::codecs::lzarith {

// The chance of a 0, in 65,536ths and never 0. Its two lowest bits are also its rate.
using Probability = uint16_t;

inline constexpr unsigned kChanceBits = 16;
inline constexpr unsigned kRateCount = 4;

// Moves it by a 16th to a 128th of the way to one end, and keeps the rate.
inline Probability adapted(int probability, unsigned bit) {
  const int target = 0xffff - static_cast<int>((0 - bit) & (0xffff - 64));
  return static_cast<Probability>(probability +
                                  ((target - probability) >> (6 + (probability & 3))) * 4);
}

class RangeEncoder {
 public:
  explicit RangeEncoder(MutableBytes out) : out_(out) {}

  void bit(Probability& probability, bool bit) {
    const uint64_t bound = (range_ >> kChanceBits) * probability;
    probability = adapted(probability, bit ? 1 : 0);
    narrow(bit ? bound : 0, bit ? range_ - bound : bound);
  }
  // Up to 16 bits, all values being as likely.
  void even_bits(uint32_t value, unsigned count) {
    narrow((range_ >> count) * value, range_ >> count);
  }
  bool has_overflowed() const { return has_overflowed_; }

  // Returns the payload's length, or nothing if it does not fit.
  std::optional<size_t> finish() {
    // The decoder reads zeros past the end, so the value with the most trailing zeros is shortest.
    uint64_t mask = UINT64_MAX;
    while (((0 - low_) & mask) >= range_) mask >>= 8;
    add((0 - low_) & mask);
    put_word();
    put_word();
    if (has_overflowed_) return std::nullopt;
    size_t size = std::min(size_, out_.size());
    while (size > 0 && out_[size - 1] == 0) --size;
    return size;
  }

 private:
  void narrow(uint64_t start, uint64_t range) {
    add(start);
    range_ = range;
    if (range_ >> 32 != 0) return;
    put_word();
    range_ <<= 32;
  }

  void add(uint64_t amount) {
    low_ += amount;
    if (low_ >= amount) return;
    has_overflowed_ = has_overflowed_ || size_ > out_.size();
    for (size_t at = size_; !has_overflowed_ && at > 0;) {
      if (++out_[--at] != 0) break;
    }
  }

  void put_word() {
    for (int i = 0; i < 4; ++i, ++size_, low_ <<= 8) {
      const auto byte = static_cast<uint8_t>(low_ >> 56);
      if (size_ < out_.size()) {
        out_[size_] = byte;
      } else if (byte != 0) {
        has_overflowed_ = true;
      }
    }
  }

  MutableBytes out_;
  size_t size_ = 0;  // Counts the zeros past the end of out_ too.
  uint64_t low_ = 0;
  uint64_t range_ = UINT64_MAX;
  bool has_overflowed_ = false;
};

// Any bytes decode to something.
class RangeDecoder {
 public:
  explicit RangeDecoder(ByteView in) : next_(in.data()), end_(in.data() + in.size()) {
    code_ = take_word() << 32;
    code_ |= take_word();
  }

  [[gnu::always_inline]] unsigned bit(Probability& probability) {
    return static_cast<unsigned>(decide(probability, probability)) & 1;
  }
  // The highest bit comes first. `tree` has 2^count probabilities, of which the first is unused.
  [[gnu::always_inline]] uint32_t tree_bits(Probability* tree, unsigned count) {
    if (count == 0) return 0;
    uint64_t node = 1;
    uint64_t chance = tree[1];
#pragma GCC unroll 12
    for (unsigned i = 1; i < count; ++i) {
      // Both children are fetched while their parent is decided.
      const uint64_t left = tree[2 * node];
      const uint64_t right = tree[2 * node + 1];
      const uint64_t mask = decide(tree[node], chance);
      chance = left ^ ((left ^ right) & mask);
      node = 2 * node - mask;
    }
    return static_cast<uint32_t>(2 * node - decide(tree[node], chance)) - (1U << count);
  }
  // Returns all ones for a 1, since no processor can predict a branch on a coded bit. `chance` is
  // the value of `probability`.
  [[gnu::always_inline]] uint64_t decide(Probability& probability, uint64_t chance) {
    const uint64_t bound = (range_ >> kChanceBits) * chance;
    const uint64_t mask = 0 - static_cast<uint64_t>(code_ >= bound);
    code_ -= bound & mask;
    range_ = bound + ((range_ - 2 * bound) & mask);
    probability = adapted(static_cast<int>(chance), static_cast<unsigned>(0 - mask));
    refill();
    return mask;
  }
  [[gnu::always_inline]] uint32_t even_bits(unsigned count) {
    range_ >>= count;
    const uint64_t value = std::min(code_ / range_, (uint64_t{1} << count) - 1);
    code_ -= value * range_;
    refill();
    return static_cast<uint32_t>(value);
  }
  bool has_read_all() const {
    return next_ == end_;
  }

 private:
  [[gnu::always_inline]] void refill() {
    if (range_ >> 32 != 0) [[likely]] {
      return;
    }
    code_ = code_ << 32 | take_word();
    range_ <<= 32;
  }

  [[gnu::always_inline]] uint64_t take_word() {
    uint32_t word = 0;
    if (end_ - next_ >= 4) [[likely]] {
      word = uint32_t{next_[0]} << 24 | next_[1] << 16 | next_[2] << 8 | next_[3];
      next_ += 4;
      return word;
    }
    for (unsigned shift = 24; next_ != end_; shift -= 8) word |= uint32_t{*next_++} << shift;
    return word;
  }

  const uint8_t* next_;
  const uint8_t* end_;
  uint64_t code_ = 0;
  uint64_t range_ = UINT64_MAX;
};

}  // namespace dictfs::codecs::lzarith
