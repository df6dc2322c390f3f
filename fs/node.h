// What the parts of the filesystem share. The library checks no permissions: the kernel does that
// for a mount, and the other front ends act for the store's owner. A refusal is an Error whose code
// is the errno that POSIX asks for.
#pragma once

#include <cstdint>
#include <functional>
#include <string_view>

#include "store/tree/rows.h"

namespace dictfs::fs {

using store::FileId;
using store::InodeId;

inline constexpr FileId kRoot{InodeId::root};

// Holds one folder for each snapshot. It can be looked up in the root, which does not list it.
inline constexpr std::string_view kSnapshotsName = ".snapshots";
inline constexpr FileId kSnapshotsFolder{InodeId::none, store::SnapshotId{1}};

struct Status {
  FileId id;
  store::Inode inode;
  uint64_t buffered_bytes = 0;  // Written and not compressed yet.
};

struct Caller {
  uint32_t uid = 0;
  uint32_t gid = 0;
  uint32_t umask = 0;
  // Asked only when it matters, as the answer may be slow. Unset means no.
  std::function<bool(uint32_t gid)> has_supplementary_group;

  bool may_keep_setgid(uint32_t group) const {
    return uid == 0 || gid == group || (has_supplementary_group && has_supplementary_group(group));
  }
};

// The inode of a file that may be changed. Throws EROFS for anything in a snapshot.
InodeId changeable(FileId file);

}  // namespace dictfs::fs
