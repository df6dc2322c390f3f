#pragma once

#include "fs/filesystem.h"
#include "store/backup/receive.h"

namespace dictfs::fs {

// store::receive() for a store that front ends may be using. Their requests wait while the tree is
// replaced, and their caches are told. Throws EBUSY if another receive is running.
store::ReceiveResult receive(Filesystem& filesystem, const store::stream::Source& source,
                             store::ReceiveRequest request, const ProgressCallback& progress);
void abort_receive(Filesystem& filesystem);

}  // namespace dictfs::fs
