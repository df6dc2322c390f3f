// The zstd method with stored pages in place of a dictionary.
#pragma once

#include <optional>

#include "codecs/group.h"

namespace dictfs::codecs {

inline constexpr size_t kMaxHistoryBytes = Bases::kMaxQuads * kGroupBytes;

// `joined` is the history, of up to kMaxHistoryBytes, and then up to kGroupBytes to encode. Returns
// the payload's length, or nothing if it does not fit.
std::optional<size_t> encode_after_history(ByteView joined, size_t history_bytes, int level,
                                           MutableBytes payload);
// Fills all of `out`, or throws a corruption error.
void decode_after_history(ByteView payload, ByteView history, MutableBytes out);

}  // namespace dictfs::codecs
