#pragma once

#include "store/upkeep/parts.h"

namespace dictfs::store {

// Seals the data segments that take no more appends, oldest first, until the disk is full. Nothing
// may remove a segment meanwhile.
void seal_closed_segments(const UpkeepParts& parts);
// Writes what reads have had to mend back into its segments, on the same condition.
void restore_mended_segments(const UpkeepParts& parts);

}  // namespace dictfs::store
