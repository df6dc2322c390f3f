// How the command line names snapshots.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "tools/access/target.h"

namespace dictfs::tools {

// NAME, if the path is .snapshots/NAME from the store's root.
std::optional<std::string> snapshot_at(std::string_view inner_path);
// Takes a name, or a path to a snapshot of the target's store.
std::string snapshot_meant(const Target& target, const std::string& word);

}  // namespace dictfs::tools
