// fill: one repeated byte.
#include <algorithm>
#include <cstring>

#include "base/serial.h"
#include "codecs/methods/methods.h"

namespace dictfs::codecs {
namespace {

std::optional<size_t> encode(ByteView page, const EncodeSettings& /*settings*/,
                             MutableBytes payload) {
  if (page.empty() || payload.empty()) return std::nullopt;
  // A page equals itself shifted by one only if all its bytes are the same.
  if (std::memcmp(page.data(), page.data() + 1, page.size() - 1) != 0) return std::nullopt;
  payload[0] = page[0];
  return 1;
}

void decode(ByteView payload, const Dictionary* /*dictionary*/, MutableBytes page) {
  ByteReader::require(payload.size() == 1, "fill payload is not one byte");
  std::ranges::fill(page, payload[0]);
}

}  // namespace

const Method kFillMethod{MethodId::fill, "fill", false, encode, decode};

}  // namespace dictfs::codecs
