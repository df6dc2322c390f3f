// All that an open store needs to know of its bucket, if it has one.
#pragma once

#include <memory>

#include "store/segments/segment_store.h"

namespace dictfs::store {
struct UpkeepParts;
}

namespace dictfs::store::remote {

class Replicator;

// The folder's segments, and those in its bucket. Throws a refusal (EROFS) if `writes` and the
// folder is not the bucket's writer.
std::unique_ptr<SegmentStore> open_segments(Directory& directory, Reserve& reserve, bool writes);
// Smaller than `bytes` if the local size would hold too few segments of that size.
uint64_t fit_segment_bytes(SegmentStore& segments, uint64_t bytes);

// Null unless the store's segments are tiered.
std::shared_ptr<Replicator> make_replicator(const UpkeepParts& parts, Directory& directory);

}  // namespace dictfs::store::remote
