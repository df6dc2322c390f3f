// How the command line names snapshots and their times.
#pragma once

#include <ctime>
#include <optional>
#include <string>
#include <string_view>

#include "tools/access/target.h"

namespace dictfs::tools {

// `format` is strftime's.
std::string local_time(time_t time, const char* format);
// NAME, if the path is .snapshots/NAME from the store's root.
std::optional<std::string> snapshot_at(std::string_view inner_path);
// Takes a name, or a path to a snapshot of the target's store.
std::string snapshot_meant(const Target& target, const std::string& word);

}  // namespace dictfs::tools
