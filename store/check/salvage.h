// Gets what it can out of a damaged metadata file, without handing it to LMDB.
#pragma once

#include <functional>

#include "base/progress.h"
#include "store/host/directory.h"
#include "store/meta/stamp.h"

namespace dictfs::store {

struct Salvage {
  std::optional<Stamp> stamp;  // As it was found.
  uint64_t generation = 0;     // In format 1, the one whose journal applies.
  // The stamp came from a leaf that may be one commit old, and these are its rows all the same.
  bool fits_previous_journal = false;
  // The digest proves that the rows are those of a commit, apart from dictionary bodies.
  bool is_complete = false;
  // That commit may not have been the last.
  bool is_older = false;
  // It could not be told of every row whether it is current.
  bool may_be_stale = false;
};

// Gives `add` the sound rows, in order. A single flipped bit in a short row is put right.
Salvage salvage_database(File& file, const std::function<void(const Row&)>& add,
                         const ProgressCallback& progress);

}  // namespace dictfs::store
