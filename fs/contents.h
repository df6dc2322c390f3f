#pragma once

#include "fs/holds.h"

namespace dictfs::fs {

// The POSIX rules for a regular file's content that the store's reader and editor leave open.
// Thread-safe.
class Contents {
 public:
  Contents(store::Store& store, Holds& holds) : store_(store), holds_(holds) {}

  // These throw EPERM for what the file's flags forbid.

  // For a writer that Holds::open() has just counted.
  void admit_writer(InodeId id, bool appends);
  // A cache sends whole pages, and in any order. So a write to an append-only file may repeat what
  // is there, and may fill in zeros beyond the size that the file had when its writers began.
  void admit_write(InodeId id, uint64_t offset, ByteView data);
  void admit_copy_into(InodeId id);

  // fallocate(). Compressed pages cannot be set aside beforehand, so plain allocation only extends
  // the file.
  void allocate(FileId file, int mode, uint64_t offset, uint64_t length, store::Times times);

  // Brings in what a front end's cache holds for the range; an `end` of UINT64_MAX means all the
  // rest.
  using WriteBack = std::function<void(uint64_t offset, uint64_t end)>;
  // lseek() with SEEK_DATA or SEEK_HOLE. While the file has writers, no hole is reported before
  // `write_back` has covered it.
  uint64_t seek(FileId file, uint64_t offset, int whence, const WriteBack& write_back);

 private:
  store::Inode inode_of(InodeId id);

  store::Store& store_;
  Holds& holds_;
};

}  // namespace dictfs::fs
