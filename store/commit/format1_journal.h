// Reads the journal of format 1, whose frames hold rows and bytes of segments, and belong to one
// generation of the database.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "store/meta/change_set.h"
#include "store/segments/segment_reader.h"

namespace dictfs::store::format1 {

struct JournalTail {
  uint64_t store_id = 0;
  uint64_t generation = 0;
  uint32_t frame_count = 0;
  uint64_t offset = 0;
};

struct JournalContents {
  JournalTail tail;
  std::vector<SegmentPatch> patches;
  ChangeSet changes;
  // Set if sound frames follow the ones that were read: a crash cannot do that.
  std::optional<std::string> damage;
};

// Takes the frames of `generation` up to the first that is torn, stale or absent.
JournalContents parse_journal(ByteView file, uint64_t store_id, uint64_t generation);
JournalContents read_journal(Directory& directory, uint64_t store_id, uint64_t generation);

}  // namespace dictfs::store::format1
