#pragma once

#include "base/progress.h"
#include "store/commit/log_format.h"
#include "store/host/directory.h"

namespace dictfs::store {

// Makes the database of the commit `last` in `scratch`, from the metadata log alone. It lacks the
// hints. Throws a corruption error if the log is damaged beyond its parity.
void rebuild_database(SegmentStore& segments, uint64_t store_id, const Stamp& last,
                      Directory& scratch, const ProgressCallback& progress);

// From the header of a segment of the log, for a store that has lost its format file.
std::optional<uint64_t> store_id_in_log(SegmentStore& segments);

// What is wrong with the log that the commit with these marks stands on, if anything.
std::optional<std::string> find_log_fault(SegmentStore& segments, uint64_t store_id,
                                          const LogMarks& marks, const ProgressCallback& progress);

}  // namespace dictfs::store
