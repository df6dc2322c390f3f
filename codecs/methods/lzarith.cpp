// lzarith without bases. The coder is in codecs/lzarith.
#include "codecs/lzarith/lzarith.h"

#include "codecs/methods/methods.h"

namespace dictfs::codecs {
namespace {

std::optional<size_t> encode(ByteView page, const EncodeSettings& settings, MutableBytes payload) {
  return lzarith::encode(page, 0, settings, payload);
}

void decode(ByteView payload, const Dictionary* dictionary, MutableBytes page) {
  lzarith::decode(payload, dictionary, {}, page);
}

}  // namespace

const Method kLzarithMethod{MethodId::lzarith, "lzarith", true, encode, decode, true};

}  // namespace dictfs::codecs
