#include "store/common/page.h"

#include <cstring>

namespace dictfs::store {
namespace {

// Cutting fewer zeros than this does not repay the two bytes that give the length.
constexpr size_t kWorthCuttingBytes = 8;

}  // namespace

ByteView without_trailing_zeros(ByteView page) {
  size_t length = page.size();
  for (uint64_t word = 0; length >= sizeof word; length -= sizeof word) {
    std::memcpy(&word, &page[length - sizeof word], sizeof word);
    if (word != 0) break;
  }
  while (length > 0 && page[length - 1] == 0) --length;
  return length > 0 && page.size() - length < kWorthCuttingBytes ? page : page.first(length);
}

}  // namespace dictfs::store
