#pragma once

#include <deque>

#include "base/progress.h"
#include "store/upkeep/chunk_walk.h"
#include "store/upkeep/parts.h"

namespace dictfs::store {

// Random overwrites leave a file's pages scattered over many runs, where they cannot form groups.
// This stores such pages again, in file order and under new names. It passes over those that
// anything else holds, since that would make second copies.
class Regrouper {
 public:
  explicit Regrouper(const UpkeepParts& parts) : parts_(parts) {}

  // Returns the number of pages that it has moved.
  uint64_t run(const ProgressCallback& progress);
  // The same on one thread, which makes the outcome repeatable, and only in the files that `takes`.
  uint64_t run_alone(const ProgressCallback& progress, FunctionRef<bool(const ChunkVisit&)> takes);
  // As run_alone(), and leaves out the chunks that would have to be fetched from a bucket.
  uint64_t run_in_background(const ProgressCallback& progress,
                             FunctionRef<bool(const ChunkVisit&)> takes);

 private:
  struct Moving {
    InodeId inode;
    PageIndex index;
    PageRef from;
    Page bytes;
  };

  uint64_t walk(const ProgressCallback& progress, FunctionRef<bool(const ChunkVisit&)> takes);
  // By place in the chunk; holes for the pages that stay. Empty unless enough are scattered.
  std::vector<PageLocation> find_scattered(const ChunkVisit& visit);
  void take(const ChunkVisit& visit);
  void finish_window(FunctionRef<void()> report);
  // Returns how many pages it has moved.
  uint64_t install(Edit& edit, const EncodedWindow& window, std::span<NewPage* const> pages);

  const UpkeepParts& parts_;
  bool is_alone_ = false;
  bool may_fetch_ = true;
  std::deque<Moving> moving_;
  uint64_t moved_ = 0;
};

}  // namespace dictfs::store
