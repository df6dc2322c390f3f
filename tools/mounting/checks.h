// What can be known to be wrong with a mount before anything is made. Each throws a refusal with
// the cause and the next step.
#pragma once

#include <string>
#include <vector>

namespace dictfs::tools {

// Both paths are absolute.
void check_mount_point(const std::string& mount_point, const std::string& store_path);
void check_fuse_is_usable(const std::vector<std::string>& fuse_options);

}  // namespace dictfs::tools
