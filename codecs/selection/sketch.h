// Estimates how much of a page a dictionary holds, for about a hundredth of the cost of encoding.
// A gram is eight consecutive bytes.
#pragma once

#include <array>
#include <cstdint>
#include <cstring>
#include <span>
#include <vector>

#include "base/bytes.h"

namespace dictfs::codecs {

inline constexpr size_t kGramBytes = 8;

inline uint64_t gram_at(const uint8_t* bytes) {
  uint64_t gram = 0;
  std::memcpy(&gram, bytes, kGramBytes);
  return gram;
}

// The high bits are the well-mixed ones.
inline uint64_t hash_gram(uint64_t gram) {
  return gram * 0x9e3779b97f4a7c15;
}

// The hashes of grams from all over a page.
class Probes {
 public:
  static constexpr size_t kMaxCount = 128;

  explicit Probes(ByteView page, size_t wanted = kMaxCount);

  // Leaves out runs of one byte, which compress without any dictionary.
  std::span<const uint64_t> hashes() const { return {hashes_.data(), kept_}; }
  // Counts the runs too. Never 0.
  size_t places() const { return places_; }

 private:
  std::array<uint64_t, kMaxCount> hashes_;
  size_t kept_ = 0;
  size_t places_ = 1;
};

// A Bloom filter of every gram in a dictionary's last MiB. Immutable.
class Sketch {
 public:
  explicit Sketch(ByteView history);

  bool holds(uint64_t hash) const {
    const uint64_t bits = bits_of(hash);
    return (words_[word_of(hash)] & bits) == bits;
  }
  // The share of the page that is in the dictionary, from 0 to 1, less what chance would give.
  float coverage(const Probes& probes) const;
  size_t memory_bytes() const { return words_.size() * sizeof(uint64_t); }

 private:
  size_t word_of(uint64_t hash) const { return (hash >> 32) * words_.size() >> 32; }
  static uint64_t bits_of(uint64_t hash) {
    return uint64_t{1} << (hash >> 32 & 63) | uint64_t{1} << (hash >> 38 & 63);
  }

  std::vector<uint64_t> words_;
  float false_hit_rate_ = 0;
};

}  // namespace dictfs::codecs
