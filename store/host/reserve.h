#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <mutex>

#include "base/error.h"
#include "store/host/directory.h"

namespace dictfs::store {

// Runs `write`. False if it found the disk full.
bool fits(const std::function<void()>& write);

// Host space set aside in a file, and handed back when a write finds the disk full. It is what lets
// acknowledged writes, deletions and compaction finish whoever filled the disk. While the store is
// open the file has no name, so a crash frees it. Thread-safe.
class Reserve {
 public:
  explicit Reserve(Directory& directory) : directory_(directory) {}

  // Grows the reserve to at least `bytes`. False if the host has no room for that.
  bool hold(uint64_t bytes);
  void shrink_to(uint64_t bytes);
  // Leaves a named file of `bytes`, if there is room, for a disk that fills while nobody looks.
  void leave_behind(uint64_t bytes);

  // Runs `write`, and again with more and more of the reserve handed back while it finds the disk
  // full.
  void spend_on(const std::function<void()>& write);

 private:
  bool grow(uint64_t bytes);
  void release();

  Directory& directory_;
  std::mutex mutex_;
  std::unique_ptr<File> file_;
  std::atomic<uint64_t> held_bytes_ = 0;
};

}  // namespace dictfs::store
