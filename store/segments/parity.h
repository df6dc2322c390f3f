// Reed-Solomon parity over shards of equal length, by ISA-L with its Cauchy matrix.
#pragma once

#include <span>
#include <vector>

#include "base/bytes.h"

namespace dictfs::store {

inline constexpr size_t kMaxShards = 255;

class ParityEncoder {
 public:
  // `parity` starts as zeros, and is complete once every data shard has been added.
  ParityEncoder(size_t data_shards, std::span<const MutableBytes> parity);
  void add(size_t index, ByteView shard);

 private:
  size_t data_shards_;
  std::vector<uint8_t*> parity_;
  Bytes tables_;
};

// `shards` are the data shards and then the parity. Computes those named in `lost`, of which there
// must be no more than there are parity shards.
void recover_shards(std::span<const MutableBytes> shards, size_t data_shards,
                    std::span<const size_t> lost);

}  // namespace dictfs::store
