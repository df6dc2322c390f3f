// The lzarith method: LZ matches under an adaptive range coder, which starts from probabilities
// that were trained with the dictionary. Unlike zstd it can have a dictionary and bases at once.
#pragma once

#include <optional>

#include "codecs/dictionary.h"
#include "codecs/method.h"

namespace dictfs::codecs::lzarith {

// `joined` is the bases, of up to kMaxHistoryBytes, and then up to kGroupBytes to encode. Returns
// the payload's length, or nothing if it does not fit.
std::optional<size_t> encode(ByteView joined, size_t bases_bytes, const EncodeSettings& settings,
                             MutableBytes payload);
// Fills all of `pages`, or throws a corruption error.
void decode(ByteView payload, const Dictionary* dictionary, ByteView bases, MutableBytes pages);

// The part of a dictionary that matches can point into: its history, less the model.
ByteView strings_of(const Dictionary* dictionary);
// The dictionary's, or else the untrained one.
const Model& model_of(const Dictionary* dictionary);

}  // namespace dictfs::codecs::lzarith
