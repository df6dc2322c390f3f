#pragma once

#include <cstdint>

#include "base/bytes.h"

namespace dictfs::store {

inline constexpr size_t kChecksumBytes = 4;

// XXH3, 64 bits.
uint64_t hash_bytes(ByteView bytes, uint64_t seed);

// The seed says where the bytes belong, so that good bytes in the wrong place fail too.
inline uint32_t checksum(ByteView bytes, uint64_t seed) {
  return static_cast<uint32_t>(hash_bytes(bytes, seed));
}

}  // namespace dictfs::store
