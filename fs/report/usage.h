// Where a store's space goes, counted from the metadata alone.
#pragma once

#include <array>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "base/progress.h"
#include "codecs/dictionary.h"
#include "codecs/method.h"

namespace dictfs::fs {
class Filesystem;
}

namespace dictfs::fs::report {

// Distinct stored pages: one that several files share counts once.
struct PageTally {
  uint64_t pages = 0;
  uint64_t logical_bytes = 0;
  uint64_t stored_bytes = 0;  // Of their records.
};

struct DictionaryUsage {
  PageTally users;
  uint64_t count = 0;
  uint64_t own_bytes = 0;  // Both copies of each.
};

// With all that is below it. What is shared counts where the walk first met it.
struct DirectoryUsage {
  std::string path;
  uint64_t files = 0;
  uint64_t logical_bytes = 0;
  uint64_t stored_bytes = 0;
};

// What a store holds besides its tree's records and its dictionaries.
struct StoreUsage {
  uint64_t total_bytes = 0;     // All files of the store, as du counts them.
  uint64_t snapshot_bytes = 0;  // Records that only snapshots need.
  uint64_t unlinked_bytes = 0;  // Records of files that are deleted but still open.
  uint64_t reclaimable_bytes = 0;
  uint64_t dead_base_bytes = 0;  // The part of that which other pages still build on.
  uint64_t reserve_bytes = 0;
  uint64_t metadata_bytes = 0;  // All the rest.
  uint64_t parity_bytes = 0;    // The part of that which seals the data segments.
  uint64_t snapshots = 0;
};

// logical_bytes = hole_bytes + shared_bytes + data.logical_bytes.
struct Usage {
  uint64_t files = 0;          // Regular ones. Hard links count once.
  uint64_t logical_bytes = 0;  // Their sizes.
  uint64_t hole_bytes = 0;
  uint64_t shared_bytes = 0;  // In the second and later places that name a page.
  PageTally data;
  std::map<codecs::MethodId, PageTally> methods;
  // For the root, every stored dictionary. For anything else, those that its pages need. A page
  // can use `adjacent` beside another kind.
  std::array<DictionaryUsage, codecs::kDictionaryKindCount> dictionaries;
  // Those below the path, largest first. Each comes after its parent.
  std::vector<DirectoryUsage> directories;
  std::optional<StoreUsage> store;  // For the root only.

  uint64_t dictionary_bytes() const;
};

// Holds up writers only for moments, so what changes meanwhile may be counted in either state.
// Pages that are still in the write buffer count as holes.
Usage measure_usage(Filesystem& filesystem, std::string_view path, size_t max_directories,
                    const ProgressCallback& progress);

}  // namespace dictfs::fs::report
