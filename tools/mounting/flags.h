// The options that the kernel keeps as flags of a mount, set on one that exists. Needs root.
#pragma once

#include <string>

#include "tools/access/mount_table.h"
#include "tools/mounting/options.h"

namespace dictfs::tools {

// What becomes of a flag that the options do not name. mount(8) leaves out those that are off.
enum class Unnamed { stays, goes };

// Changes the flags of the mount and its filesystem. Once it is read-only, all is durable.
void remount(const MountEntry& mount, const MountOptions& options, Unnamed unnamed);

// Sets the flags that libfuse does not know on a new mount. It need not be served yet.
void add_missing_flags(const std::string& mount_point, const MountOptions& options);

// Enters the mount namespace that a pid or a file in /proc names. No thread may be running.
void enter_mount_namespace(const std::string& name);

}  // namespace dictfs::tools
