// Hashes by which a page's copies and near copies are found. Stores keep some of them as hints, so
// a change here costs old stores their matches, though no data.
#pragma once

#include <array>
#include <cstdint>
#include <span>

#include "base/bytes.h"

namespace dictfs::codecs {

// A 32-byte string of a page. The content alone chooses it, so it is found again after a shift.
struct Feature {
  uint32_t hash = 0;
  uint16_t end = 0;  // Its last byte's place in the page.
};

struct Fingerprint {
  static constexpr size_t kMaxFeatures = 8;

  // `page` has no more than kPageBytes. Trailing zeros make no difference.
  static Fingerprint of(ByteView page);
  // Without features: enough to find exact copies, at a tenth of the cost.
  static Fingerprint of_whole(ByteView page);

  // Those strings whose rolling hashes are lowest, lowest first.
  std::span<const Feature> features() const { return {feature_slots.data(), feature_count}; }

  uint32_t whole = 0;
  uint32_t feature_count = 0;
  std::array<Feature, kMaxFeatures> feature_slots;
};

// The page up to its last byte that is not zero.
ByteView trim_zeros(ByteView page);

}  // namespace dictfs::codecs
