#pragma once

#include "store/store.h"

namespace dictfs::store {

// Calls `use` with a snapshot that users do not see, and that lasts for the call.
void with_temporary_snapshot(Store& store, FunctionRef<void(SnapshotId)> use);

}  // namespace dictfs::store
