#pragma once

#include <cstdint>

namespace dictfs::store {

// In the flags of an orphan that is being filled and is about to get its first name. Unlike a
// deleted file, it takes part in learning. The bit is Linux's FS_DIRTY_FL, which nothing else uses.
inline constexpr uint32_t kUnfinishedFlag = 0x100;

}  // namespace dictfs::store
