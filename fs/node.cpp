#include "fs/node.h"

#include <cerrno>

namespace dictfs::fs {

InodeId changeable(FileId file) {
  if (!file.is_live()) throw Error::refused(EROFS, "snapshots are read-only");
  return file.inode;
}

}  // namespace dictfs::fs
