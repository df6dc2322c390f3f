#include "store/common/page.h"

#include "codecs/similar/fingerprint.h"

namespace dictfs::store {
namespace {

// Cutting fewer zeros than this does not repay the two bytes that give the length.
constexpr size_t kWorthCuttingBytes = 8;

}  // namespace

ByteView without_trailing_zeros(ByteView page) {
  const size_t length = codecs::trim_zeros(page).size();
  return length > 0 && page.size() - length < kWorthCuttingBytes ? page : page.first(length);
}

}  // namespace dictfs::store
