// The byte that tells a record's coding and length, so that every record's start is known before
// any is decoded (US 2019/0068217).
#pragma once

#include <array>
#include <cstdint>

#include "codecs/page_statistics.h"

namespace dictfs::codecs::records {

// From the quickest to decode to the slowest.
enum class Coding : uint8_t {
  zero,
  raw,
  seven_bit,
  bitmask_eight_bit,
  bitmask_seven_bit,
  huffman,
  bitmask_huffman,
};

inline constexpr size_t kBitmaskBytes = kRecordBytes / 8;

// Each coding has a range of identifiers, one for each value of its `amount`: the bytes of codes
// in a Huffman coding, and the number of values in any other. A range ends where raw or plain
// seven-bit becomes as short.
struct CodingTraits {
  uint8_t least_amount;
  uint8_t most_amount;
  uint8_t bits_per_amount;
  bool has_bitmask;
};

inline constexpr std::array<CodingTraits, 7> kCodingTraits = {{
    {0, 0, 8, false},
    {64, 64, 8, false},
    {64, 64, 7, false},
    {1, 55, 8, true},
    {1, 53, 7, true},
    {40, 63, 8, false},
    {1, 55, 8, true},
}};

struct Layout {
  Coding coding = Coding::zero;
  uint16_t amount = 0;

  constexpr const CodingTraits& traits() const {
    return kCodingTraits[static_cast<size_t>(coding)];
  }
  constexpr bool is_huffman() const { return coding >= Coding::huffman; }
  constexpr bool is_seven_bit() const { return traits().bits_per_amount == 7; }
  constexpr size_t bitmask_bytes() const { return traits().has_bitmask ? kBitmaskBytes : 0; }
  constexpr size_t value_bytes() const {
    return (size_t{amount} * traits().bits_per_amount + 7) / 8;
  }
  constexpr size_t body_bytes() const { return bitmask_bytes() + value_bytes(); }
};

// The ranges follow each other from 0, in the order of the codings.
inline constexpr auto kFirstIdentifiers = [] {
  std::array<uint8_t, kCodingTraits.size() + 1> firsts{};
  for (size_t i = 0; i < kCodingTraits.size(); ++i) {
    const CodingTraits& traits = kCodingTraits[i];
    firsts[i + 1] = static_cast<uint8_t>(firsts[i] + traits.most_amount - traits.least_amount + 1);
  }
  return firsts;
}();
inline constexpr size_t kIdentifierCount = kFirstIdentifiers.back();

// Requires an amount in its coding's range.
constexpr uint8_t identifier_of(Layout layout) {
  return static_cast<uint8_t>(kFirstIdentifiers[static_cast<size_t>(layout.coding)] +
                              layout.amount - layout.traits().least_amount);
}

// Requires identifier < kIdentifierCount.
constexpr Layout layout_of(uint8_t identifier) {
  size_t coding = 0;
  while (identifier >= kFirstIdentifiers[coding + 1]) ++coding;
  return {static_cast<Coding>(coding),
          static_cast<uint16_t>(identifier - kFirstIdentifiers[coding] +
                                kCodingTraits[coding].least_amount)};
}

}  // namespace dictfs::codecs::records
