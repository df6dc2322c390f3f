// Makes the kernel show what the store has of a file whose writes were refused. RefusedWrites
// explains how.
#pragma once

#include "fs/fuse/request.h"

namespace dictfs::fs::fuse {

// For the handler of a writer's close, after Holds::close().
void take_back_refused_writes(Mount& mount, FileId file);

// Throws ESTALE if the kernel's inode has a size that a refused write gave it, and its writers have
// gone. The kernel then looks the name up again.
void require_current_inode(Mount& mount, FileId file);

}  // namespace dictfs::fs::fuse
