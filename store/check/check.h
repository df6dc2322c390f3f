#pragma once

#include "base/progress.h"
#include "store/check/report.h"

namespace dictfs::store {

class Store;

// Decodes every page and cross-checks all metadata. Changes nothing. The store is read-only, or
// idle after a checkpoint; other users wait, and `progress` must not use it.
CheckReport check_store(Store& store, const ProgressCallback& progress = ignore_progress);

}  // namespace dictfs::store
