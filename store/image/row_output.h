#pragma once

#include "base/function_ref.h"
#include "store/image/image_format.h"
#include "store/meta/key.h"

namespace dictfs::store::image {

// The bytes that reading each of these takes, near enough. They are part of the format, as they
// decide which images open.
inline constexpr uint64_t kRowCost = 32;  // Besides its value.
inline constexpr uint64_t kDictionaryCost = 128;
inline constexpr uint64_t kRunCost = 768;
inline constexpr uint64_t kInodeCost = 16;
inline constexpr uint64_t kEntryCost = 64;

// Where the parts of the catalog's reader put their rows, and pay for their memory.
struct RowOutput {
  Allowance& allowance;
  FunctionRef<void(const Row&)> take;

  void add(const Key& key, ByteView value) const {
    allowance.spend(value.size() + kRowCost);
    take({key, value});
  }
};

}  // namespace dictfs::store::image
