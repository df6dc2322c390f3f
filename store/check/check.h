#pragma once

#include "store/check/inspection.h"

namespace dictfs::store {

// Checks the parts of a store that is open, and changes nothing.
CheckReport check_open_store(Metadata& metadata, Directory& directory, SegmentReader& segments,
                             WorkerPool& workers, const WriteBuffer& buffer,
                             const ProgressCallback& progress);

}  // namespace dictfs::store
