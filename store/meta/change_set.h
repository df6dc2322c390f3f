#pragma once

#include <map>
#include <optional>

#include "base/bytes.h"
#include "store/meta/key.h"

namespace dictfs::store {

// Rows to put, and (where there is no value) to erase.
using ChangeSet = std::map<Key, std::optional<Bytes>>;

}  // namespace dictfs::store
