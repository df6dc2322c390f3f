// Where paths lead, and what is mounted there.
#pragma once

#include <sys/types.h>

#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace dictfs::tools {

// A dictfs mount in this process's mount namespace.
struct MountEntry {
  std::string id;
  std::string device;  // Shared by the bind mounts of one filesystem.
  std::string root;    // The path in the store that is mounted: "/", except for a bind mount.
  std::string mount_point;
  std::string store_path;            // When it was mounted. See current_store_path().
  bool read_only = false;            // The filesystem is, not just this view of it.
  std::vector<std::string> options;  // Of this view and of the filesystem.
  uid_t owner = 0;                   // Who mounted it.

  // Whether its process is known to have gone.
  bool is_dead() const;
  // False for another user's mount without allow_other, of which not even root can tell is_dead().
  bool admits_caller() const;
};

std::vector<MountEntry> dictfs_mounts();

struct Location {
  std::string path;                 // Absolute, without symbolic links.
  std::optional<MountEntry> mount;  // If the path is on a dictfs mount.

  bool is_mount_point() const { return mount && mount->mount_point == path; }
};
// Works on the mount point of a dead mount too. Nothing if the path does not exist.
std::optional<Location> locate(const std::string& path);

// Absolute and without symbolic links. The end of the path need not exist.
std::string absolute_path(const std::string& path);
// Whether `path` is `folder` or lies below it. Both come from absolute_path().
bool is_within(std::string_view path, std::string_view folder);

}  // namespace dictfs::tools
