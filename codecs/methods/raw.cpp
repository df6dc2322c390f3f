// raw: the bytes as they are.
#include <algorithm>

#include "base/serial.h"
#include "codecs/methods/methods.h"

namespace dictfs::codecs {
namespace {

std::optional<size_t> encode(ByteView page, const EncodeSettings& /*settings*/,
                             MutableBytes payload) {
  if (page.size() > payload.size()) return std::nullopt;
  copy_bytes(page, payload.data());
  return page.size();
}

void decode(ByteView payload, const Dictionary* /*dictionary*/, MutableBytes page) {
  ByteReader::require(payload.size() == page.size(), "raw payload has the wrong length");
  copy_bytes(payload, page.data());
}

}  // namespace

const Method kRawMethod{MethodId::raw, "raw", false, encode, decode};

}  // namespace dictfs::codecs
