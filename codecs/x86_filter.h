// Machine code names a function or a variable by its distance, so each use of one looks different.
// The filter turns those distances into addresses, which repeat. It is reversible on any bytes.
#pragma once

#include <cstdint>

#include "base/bytes.h"

namespace dictfs::codecs {

// Addresses have 25 bits, so page indexes that are this far apart filter alike.
inline constexpr uint64_t kX86PageIndexPeriod = (uint64_t{1} << 25) / kPageBytes;

// Both take up to kPageBytes bytes.
void apply_x86_filter(MutableBytes page, uint64_t page_index);
void undo_x86_filter(MutableBytes page, uint64_t page_index);
// Runs one of them over each page of a group.
void filter_pages(MutableBytes pages, uint64_t page_index, void (*filter)(MutableBytes, uint64_t));

}  // namespace dictfs::codecs
