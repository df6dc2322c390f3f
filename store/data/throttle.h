#pragma once

#include "store/data/file_locks.h"
#include "store/data/flusher.h"

namespace dictfs::store {

// Keeps the write buffer within its bound by pushing back on the writers that fill it, and on
// nobody else. Thread-safe; call it without the metadata lock.
//
// Once the buffer holds enough to keep the workers busy, a file with a whole window in it is
// *ahead*, and its writer is held. Should the buffer fill all the same, as with many small files,
// each write is slowed in proportion to its size.
class Throttle {
 public:
  Throttle(Metadata& metadata, WriteBuffer& buffer, Flusher& flusher, Health& health);

  // Waits only as the buffer nears its bound.
  void admit(size_t pages);
  bool is_ahead(InodeId inode);
  // Waits while it is, behind all that came before for this file, and then calls `write`. One at a
  // time, so that they do not all rush in when a window has gone.
  void in_turn(InodeId inode, FunctionRef<void()> write);

 private:
  bool fills_buffer(InodeId inode);

  Metadata& metadata_;
  WriteBuffer& buffer_;
  Flusher& flusher_;
  Health& health_;
  const size_t window_pages_;
  const size_t busy_pages_;
  const size_t slow_pages_;
  const size_t full_pages_;
  FileLocks turns_;
};

}  // namespace dictfs::store
