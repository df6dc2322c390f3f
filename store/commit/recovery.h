// Finds the state that a store was left in, however it stopped: the database, the commits in the
// metadata log that it lacks, and the frames in the journal after those. Changes nothing.
#pragma once

#include <memory>

#include "store/commit/journal_format.h"
#include "store/host/format_file.h"
#include "store/meta/metadata.h"
#include "store/segments/segment_reader.h"

namespace dictfs::store {

struct Recovered {
  Stamp stamp;                        // Of the last commit.
  ChangeSet rows;                     // To be laid over the database.
  JournalContents journal;            // Its rows have been moved to `rows`.
  std::vector<SegmentPatch> patches;  // Only in format 1.
  // The log does not reach to the database's commit. That loses nothing, but it has to be written
  // anew.
  bool log_is_short = false;
};

// Whether the log has commits that it cannot lead the database to, as it has dropped the
// database's.
bool is_outdated(SegmentStore& segments, const Format& format, const Stamp& database);
// `database` must not be outdated.
Recovered recover(Directory& directory, SegmentStore& segments, uint64_t store_id,
                  const Stamp& database);

// The pages that have no place in the tree, as a repair can leave them.
std::vector<PagePlace> find_stray_pages(MetadataReader& reader, const JournaledPages& pages);

}  // namespace dictfs::store
