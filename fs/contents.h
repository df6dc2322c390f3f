#pragma once

#include "fs/holds.h"

namespace dictfs::fs {

// The POSIX rules for a regular file's content that the store's reader and editor leave open.
// Thread-safe.
class Contents {
 public:
  Contents(store::Store& store, Holds& holds) : store_(store), holds_(holds) {}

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
  store::Store& store_;
  Holds& holds_;
};

}  // namespace dictfs::fs
