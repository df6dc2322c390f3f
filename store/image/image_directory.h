#pragma once

#include <memory>
#include <string>

#include "store/host/directory.h"

namespace dictfs::store {

// The files of the store at `path`, which is its folder or an image.
//
// An image appears as the folder of a store that cannot be written. Its segments are stretches of
// the image. Its database is in memory, and is made here from the checked catalog, so LMDB parses
// only what it has written itself. It has no metadata log. Throws a corruption error if the image
// is cut or its catalog is damaged.
std::unique_ptr<Directory> open_store_directory(const std::string& path);

}  // namespace dictfs::store
