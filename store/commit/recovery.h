#pragma once

#include "store/commit/journal.h"
#include "store/meta/metadata.h"

namespace dictfs::store {

// Writes a journal's bytes into the segments that still need them, and syncs those.
void replay_patches(Directory& directory, Reserve& reserve, Metadata& metadata,
                    std::span<const SegmentPatch> patches);

// Brings the files in line with the metadata after a stop of any kind: writes the journal's bytes
// into their segments, and discards the tails and files that no commit names. Reads no data.
// Returns where appending goes on.
Position recover_segments(Directory& directory, Reserve& reserve, Metadata& metadata,
                          const JournalContents& journal);

}  // namespace dictfs::store
