// Copies files out of an image, or a store in any state, without a mount.
#pragma once

#include <string>
#include <vector>

#include "base/progress.h"
#include "store/check/report.h"

namespace dictfs::fs {

struct ExtractReport {
  uint64_t entries = 0;  // Files of every type, folders too.
  uint64_t bytes = 0;
  // Entries that now belong to the caller, who may not give them away.
  uint64_t owners_not_kept = 0;
  // Entries whose chattr flags the host, or the caller's rights, did not allow.
  uint64_t flags_not_kept = 0;
  // What is missing from the copy, by its path in the store.
  std::vector<store::Problem> unsaved;
};

// Copies `paths`, or without any the whole live tree, to the same paths under `destination`, which
// is made if it is missing. Replaces nothing, follows no symbolic link under `destination`, and
// changes nothing in the store. Unreadable pages become holes. Throws if a path is not in the
// store, before anything is written, and if the destination's disk fills or fails.
ExtractReport extract(const std::string& store_path, const std::string& destination,
                      const std::vector<std::string>& paths, const ProgressCallback& progress);

}  // namespace dictfs::fs
