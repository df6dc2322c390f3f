// Find earlier strings that the bytes at some place repeat.
#pragma once

#include <array>
#include <vector>

#include "codecs/lzarith/tokens.h"
#include "codecs/methods/zstd_bases.h"

namespace dictfs::codecs::lzarith {

// The searches stop at a match this long, and the parser takes it.
inline constexpr size_t kNiceLength = 128;

size_t common_length(const uint8_t* left, const uint8_t* right, size_t limit);

// A dictionary's strings, sorted. Immutable.
class DictionaryIndex {
 public:
  static constexpr size_t kMinLength = 4;

  // `strings` must outlive it.
  explicit DictionaryIndex(ByteView strings);

  // The longest match for joined[at], or else a literal.
  Token find(ByteView joined, size_t at) const;
  size_t memory_bytes() const { return (starts_.size() + places_.size()) * sizeof(uint32_t); }

 private:
  size_t bucket_of(const uint8_t* bytes) const;

  ByteView strings_;
  unsigned bucket_bits_;
  std::vector<uint32_t> starts_;  // Of each bucket in places_, and then the end.
  std::vector<uint32_t> places_;  // By the hash of their first bytes, and then in order.
};

// Hash chains over the bases and the pages.
class NearFinder {
 public:
  void start(ByteView joined);
  // Appends ever longer matches. `at` must rise from call to call.
  void find(size_t at, std::vector<Token>& matches);

 private:
  static constexpr unsigned kHashBits = 14;
  // A place plus one; 0 is none.
  using Heads = std::array<uint16_t, size_t{1} << kHashBits>;
  using Links = std::array<uint16_t, kMaxHistoryBytes + kGroupBytes>;

  // The places that last began with the same two and three bytes.
  std::array<uint16_t, 2> insert(size_t at);

  ByteView joined_;
  size_t inserted_;
  std::array<Heads, 4> heads_;  // By the first 2, 3, 4 and 12 bytes.
  std::array<Links, 2> links_;  // For the last two of those.
};

}  // namespace dictfs::codecs::lzarith
