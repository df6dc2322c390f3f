#pragma once

#include <sys/types.h>

#include <string>

#include "base/bytes.h"

namespace dictfs::tools {

// Makes or replaces a file that the user has named, and syncs it; "-" is the standard output.
// A replaced file ends up no more readable than a new one with `permissions` would be.
// Refuses a path in a store's folder, where it could replace one of the store's own files.
void write_output_file(const std::string& path, ByteView content, mode_t permissions);

}  // namespace dictfs::tools
