#include "store/common/checksum.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

namespace dictfs::store {

uint64_t hash_bytes(ByteView bytes, uint64_t seed) {
  return XXH3_64bits_withSeed(bytes.data(), bytes.size(), seed);
}

}  // namespace dictfs::store
