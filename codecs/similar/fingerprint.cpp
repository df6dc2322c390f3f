#include "codecs/similar/fingerprint.h"

#include <xxhash.h>

#include <algorithm>
#include <cstring>

namespace dictfs::codecs {
namespace {

// Each byte shifts the rolling hash by two bits, so it forgets a byte after this many.
constexpr size_t kStringBytes = 32;
// One string in 64 is below this. Even a page of a few hundred bytes then has some features.
constexpr uint64_t kHighestRank = UINT64_MAX / 64;

constexpr uint64_t mix(uint64_t value) {
  value = (value ^ value >> 31) * 0x9e3779b97f4a7c15;
  value = (value ^ value >> 29) * 0xd6e8feb86659fd93;
  return value ^ value >> 32;
}

constexpr std::array<uint64_t, 256> kByteHashes = [] {
  std::array<uint64_t, 256> hashes{};
  for (size_t byte = 0; byte < hashes.size(); ++byte) hashes[byte] = mix(byte + 1);
  return hashes;
}();

// Keeps the lowest distinct ranks in order.
class Lowest {
 public:
  Lowest() { ranks_.fill(kHighestRank); }

  // Takes a rank below the limit, and returns the new limit.
  [[gnu::noinline]] uint64_t offer(uint64_t rank, size_t end) {
    size_t place = 0;
    for (const uint64_t kept : ranks_) place += kept < rank ? 1 : 0;
    if (ranks_[place] == rank) return ranks_.back();
    for (size_t i = ranks_.size() - 1; i > place; --i) {
      ranks_[i] = ranks_[i - 1];
      ends_[i] = ends_[i - 1];
    }
    ranks_[place] = rank;
    ends_[place] = static_cast<uint16_t>(end);
    return ranks_.back();
  }

  void copy_to(Fingerprint& print) const {
    for (size_t i = 0; i < ranks_.size() && ranks_[i] < kHighestRank; ++i) {
      print.feature_slots[print.feature_count++] = {static_cast<uint32_t>(mix(ranks_[i])),
                                                    ends_[i]};
    }
  }

 private:
  std::array<uint64_t, Fingerprint::kMaxFeatures> ranks_;
  std::array<uint16_t, Fingerprint::kMaxFeatures> ends_{};
};

}  // namespace

ByteView trim_zeros(ByteView page) {
  size_t length = page.size();
  for (uint64_t word = 0; length >= sizeof word; length -= sizeof word) {
    std::memcpy(&word, &page[length - sizeof word], sizeof word);
    if (word != 0) break;
  }
  while (length > 0 && page[length - 1] == 0) --length;
  return page.first(length);
}

Fingerprint Fingerprint::of_whole(ByteView page) {
  page = trim_zeros(page);
  return {.whole = static_cast<uint32_t>(XXH3_64bits(page.data(), page.size()))};
}

Fingerprint Fingerprint::of(ByteView page) {
  page = trim_zeros(page);
  Fingerprint print = of_whole(page);
  Lowest lowest;
  uint64_t rank = 0;
  uint64_t limit = kHighestRank;
  const size_t lead = std::min(page.size(), kStringBytes - 1);
  for (size_t i = 0; i < lead; ++i) rank = rank * 4 + kByteHashes[page[i]];
#pragma GCC unroll 8
  for (size_t i = lead; i < page.size(); ++i) {
    rank = rank * 4 + kByteHashes[page[i]];
    if (rank < limit) [[unlikely]] {
      limit = lowest.offer(rank, i);
    }
  }
  lowest.copy_to(print);
  return print;
}

}  // namespace dictfs::codecs
