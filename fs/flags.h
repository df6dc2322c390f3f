// The flags that chattr sets. The kernel enforces none of them for a FUSE filesystem.
#pragma once

#include "fs/node.h"

namespace dictfs::fs {

// Linux's FS_*_FL values, which the store keeps as they are.
inline constexpr uint32_t kImmutable = 0x10;
inline constexpr uint32_t kAppendOnly = 0x20;
inline constexpr uint32_t kNoDump = 0x40;
inline constexpr uint32_t kNoAccessTime = 0x80;  // Holds for every file, set or not.

inline constexpr uint32_t kKnownFlags = kImmutable | kAppendOnly | kNoDump | kNoAccessTime;
inline constexpr uint32_t kProtectingFlags = kImmutable | kAppendOnly;
// New files and directories take these from their directory.
inline constexpr uint32_t kInheritedFlags = kNoDump | kNoAccessTime;

// Throws EPERM if the inode has one of `flags`.
void require_none_of(uint32_t flags, const store::Inode& inode);

}  // namespace dictfs::fs
