// Copying and filling for decoders whose pieces are mostly a few bytes long. A library call costs
// more than such a piece, so where there is room they write a fixed 16 bytes, and leave it to the
// next piece to overwrite the excess.
#pragma once

#include <array>
#include <cstring>

#include "base/bytes.h"

namespace dictfs::codecs {

inline constexpr size_t kShortCopyBytes = 16;

// Requires `count` bytes in both spans, and that those bytes do not overlap.
inline void copy_piece(ByteView from, size_t count, MutableBytes to) {
  if (count <= kShortCopyBytes && from.size() >= kShortCopyBytes && to.size() >= kShortCopyBytes) {
    std::array<uint8_t, kShortCopyBytes> piece;
    std::memcpy(piece.data(), from.data(), piece.size());
    std::memcpy(to.data(), piece.data(), piece.size());
  } else if (count > 0) {
    std::memcpy(to.data(), from.data(), count);
  }
}

// Requires 0 < count <= to.size().
inline void fill_piece(uint8_t value, size_t count, MutableBytes to) {
  if (count <= kShortCopyBytes && to.size() >= kShortCopyBytes) {
    std::memset(to.data(), value, kShortCopyBytes);
  } else {
    std::memset(to.data(), value, count);
  }
}

}  // namespace dictfs::codecs
