#pragma once

#include <string_view>

#include "fs/filesystem.h"

namespace dictfs::fs {

struct CloneResult {
  uint64_t inodes = 0;
  uint64_t bytes = 0;  // The sizes of the regular files.
};

// Copies a file or tree as it is at one instant, sharing all its pages. Both paths are as
// Browser::resolve() takes them, and nothing may be at the second. It keeps what "cp -a" does.
// After an error the files that were copied stay, and each of them is whole. Durable when it
// returns.
CloneResult clone(Filesystem& filesystem, std::string_view source, std::string_view destination,
                  const ProgressCallback& progress);

}  // namespace dictfs::fs
