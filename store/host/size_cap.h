#pragma once

#include <atomic>
#include <memory>

#include "store/host/directory.h"

namespace dictfs::store {

// Makes a store's folder behave as a disk of a given size: a write that would pass it fails with
// ENOSPC, and space() tells of it. LMDB does its own I/O, so its growth is counted but not refused.
// Thread-safe.
class SizeCap {
 public:
  // Call it once. This object must outlive the result.
  std::unique_ptr<Directory> wrap(std::unique_ptr<Directory> host);

  // 0 lifts the cap. Setting one asks the host about every file. A store that is too large to hold
  // `reserve_bytes` under the cap may hold them above it, as it could not shrink otherwise.
  void set(uint64_t cap_bytes, uint64_t reserve_bytes);
  // Whether the store was too large when the cap was set, and still is.
  bool is_exceeded();
  // What counts against a cap, apart from the reserve. Asks the host about every file.
  uint64_t measure() const { return count_files().needed_bytes; }

 private:
  class CappedFile;
  class CappedDirectory;
  struct Count {
    uint64_t counted_bytes = 0;  // In all files but LMDB's.
    uint64_t needed_bytes = 0;   // In all files but the reserve's.
  };

  Count count_files() const;
  uint64_t used_bytes() const;
  uint64_t counted_size_of(const std::string& name) const;

  Directory* host_ = nullptr;
  std::atomic<uint64_t> cap_bytes_ = 0;
  std::atomic<uint64_t> ceiling_bytes_ = 0;  // What writes are held to; 0 without a cap.
  std::atomic<int64_t> named_bytes_ = 0;     // Kept only under a cap, and without LMDB's files.
  std::atomic<int64_t> unnamed_bytes_ = 0;
};

}  // namespace dictfs::store
