#include "fs/flags.h"

#include <cerrno>

namespace dictfs::fs {

void require_none_of(uint32_t flags, const store::Inode& inode) {
  const uint32_t found = inode.flags & flags;
  if (found == 0) return;
  throw Error::refused(EPERM, (found & kImmutable) != 0
                                  ? "it is immutable; clear that with \"chattr -i\""
                                  : "it is append-only; clear that with \"chattr -a\"");
}

}  // namespace dictfs::fs
