// Judges the metadata file without handing it to LMDB.
#pragma once

#include <optional>
#include <string>

#include "base/progress.h"
#include "store/host/directory.h"

namespace dictfs::store {

// The first fault in the file's structure, row checksums or digest. Without one LMDB can use it.
std::optional<std::string> find_database_fault(File& file, const ProgressCallback& progress);

// The latest commit that the file's meta pages lead to; 0 if there is none.
uint64_t newest_generation(File& file);

// Quick enough for every open: it covers all of a file of up to 16 MiB, and the meta pages of a
// larger one. Throws a corruption error, but not for a dictionary body, which has a second copy.
void verify_database_file(Directory& directory);

}  // namespace dictfs::store
