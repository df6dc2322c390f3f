// From a mount to its process and its store, and back, whatever has become of the store's path.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "fs/control/client.h"
#include "tools/access/mount_table.h"

namespace dictfs::tools {

// The process behind a mount.
class MountServer {
 public:
  // Nothing if it has ended or cannot be reached. Throws EACCES if it does not admit the caller.
  static std::optional<MountServer> find(const MountEntry& mount);

  // Throws ECONNRESET if it has ended meanwhile.
  fs::control::Client connect() const;
  // Returns once all that has reached the store is durable.
  void sync() const;
  // Whether it still serves a mount, in any namespace.
  bool is_serving() const;

  pid_t pid = 0;  // 0 if it has none in this namespace.
  bool is_writer = false;
  std::string store_path;  // As the process sees it now.
  std::string store_key;

 private:
  bool identify(const MountEntry& mount);
  std::optional<fs::control::Client> try_connect() const;

  std::optional<fs::control::AbstractName> name_;  // Or else it is reached through `store_path`.
  uid_t owner_ = 0;
};

// Where the store of a live mount is now. Throws a refusal if it cannot be reached from here.
std::string current_store_path(const MountEntry& mount);
// The same for a message: the best that is known, of any mount.
std::string known_store_path(const MountEntry& mount);

// The mounts of the store at an absolute path, dead ones included.
std::vector<MountEntry> mounts_of(const std::string& store_path);
// One of them that is not dead.
std::optional<MountEntry> live_mount_of(const std::string& store_path);

}  // namespace dictfs::tools
