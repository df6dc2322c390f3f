#pragma once

#include <cstdint>
#include <optional>
#include <string>

namespace dictfs::store::remote {

struct Status {
  std::string url;
  std::string role;  // "writer", "reader" or "replaced".
  uint64_t manifest = 0;
  uint64_t state_time = 0;  // Of that manifest's state, in seconds since 1970; 0 before the first.
  bool is_behind = false;
  uint64_t lag_seconds = 0;  // The age of the oldest change that the bucket lacks, at most.
  uint64_t max_lag_seconds = 0;
  uint64_t grace_seconds = 0;
  uint64_t local_limit_bytes = 0;  // 0 for none.
  // In data segments: those in the folder, those in the bucket alone, and those that the bucket
  // lacks, near enough.
  uint64_t local_bytes = 0;
  uint64_t evicted_bytes = 0;
  uint64_t pending_bytes = 0;
  std::optional<std::string> error;  // Why the last upload failed.
};

}  // namespace dictfs::store::remote
