// Unaligned little-endian 64-bit words, for loops that work on eight bytes at a time.
#pragma once

#include <bit>
#include <cstdint>
#include <cstring>

namespace dictfs::codecs {

inline constexpr size_t kWordBytes = sizeof(uint64_t);

constexpr uint64_t in_every_byte(uint8_t value) {
  return value * uint64_t{0x0101010101010101};
}

// Requires count < 64.
constexpr uint64_t low_bits(unsigned count) {
  return (uint64_t{1} << count) - 1;
}

constexpr uint64_t swap_unless_little_endian(uint64_t word) {
  return std::endian::native == std::endian::little ? word : __builtin_bswap64(word);
}

inline uint64_t load_word(const uint8_t* from) {
  uint64_t word = 0;
  std::memcpy(&word, from, kWordBytes);
  return swap_unless_little_endian(word);
}

inline void store_word(uint8_t* to, uint64_t word) {
  word = swap_unless_little_endian(word);
  std::memcpy(to, &word, kWordBytes);
}

inline size_t count_ones(uint64_t word) {
  return static_cast<size_t>(std::popcount(word));
}

}  // namespace dictfs::codecs
