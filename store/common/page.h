#pragma once

#include <array>

#include "base/bytes.h"

namespace dictfs::store {

using Page = std::array<uint8_t, kPageBytes>;

// The part of a page that is worth encoding: empty if it is all zeros.
ByteView without_trailing_zeros(ByteView page);

}  // namespace dictfs::store
