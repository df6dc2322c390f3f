// Reads all that a store has on the disk, verifies it, and heals what a second copy or parity can,
// while the store is in use. Unlike a check, it does not cross-check rows or give anything up.
#pragma once

#include "base/progress.h"
#include "store/check/report.h"

namespace dictfs::store {

class Store;

struct ScrubReport {
  std::vector<Problem> healed;
  std::vector<Problem> unhealed;
  bool was_resumed = false;
  // These two include the work before an interruption.
  uint64_t checked_bytes = 0;
  uint64_t healed_files = 0;
  uint64_t checked_segments = 0;
  uint64_t segments_given_parity = 0;
};

enum class ScrubStart { where_interrupted, at_beginning };
// Either way, a store that has a bucket heals its folder from that.
enum class ScrubReach { folder, bucket };

// A read-only store is verified and not healed. Throws a refusal (EBUSY) beside another scrub.
ScrubReport scrub(Store& store, ScrubStart start, const ProgressCallback& progress,
                  ScrubReach reach = ScrubReach::folder);

}  // namespace dictfs::store
