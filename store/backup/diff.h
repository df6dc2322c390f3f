// What a user would say has changed between two trees.
#pragma once

#include <string>
#include <vector>

#include "store/store.h"

namespace dictfs::store {

struct Difference {
  enum class Kind { removed, renamed, added, changed };

  std::string path;  // In the old tree if it was removed, else in the new one.
  Kind kind = Kind::changed;
  uint32_t type = 0;     // S_IFMT bits.
  std::string old_path;  // Of one that was renamed.

  auto operator<=>(const Difference&) const = default;
};

// In order of path. What a renamed directory holds is not listed, nor a directory whose entries are
// all that has changed. A name that now leads to another file of its type counts as changed.
std::vector<Difference> diff(Store& store, SnapshotId from, SnapshotId to,
                             const ProgressCallback& progress);

}  // namespace dictfs::store
