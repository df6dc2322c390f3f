#pragma once

#include <map>

#include "store/store.h"

namespace dictfs::store {

// For each snapshot, the bytes of the records that deleting it alone would free. Reads all history.
std::map<SnapshotId, uint64_t> exclusive_bytes(Store& store, const ProgressCallback& progress);

}  // namespace dictfs::store
