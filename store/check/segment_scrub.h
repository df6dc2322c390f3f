#pragma once

#include <set>
#include <string>

#include "store/upkeep/parts.h"

namespace dictfs::store::check {

struct SegmentVerdict {
  enum class State {
    gone,  // It holds nothing that is needed.
    sound,
    lacks_parity,  // It is sound, and has less parity than the store's options ask for.
    mendable,      // Parity makes up for its damage, but that could not be written back.
    mended,
    unsealed,  // Its parity is spent or lost, but all records that are needed are sound.
    damaged,
  };
  State state = State::gone;
  uint64_t read_bytes = 0;
  std::set<uint64_t> lost_pages;  // PageRef::bits()
  std::string text;               // What is wrong, if anything.
};

// Reads a data segment from the disk, mends it if the store is writable, and checks each record
// that is needed. Nothing may free or seal the segment meanwhile.
SegmentVerdict scrub_segment(const UpkeepParts& parts, SegmentId id);

}  // namespace dictfs::store::check
