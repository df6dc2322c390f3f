#pragma once

#include <memory>
#include <string>
#include <vector>

#include "fs/filesystem.h"

namespace dictfs::fs::fuse {

struct MountSettings {
  std::string source;       // Shown in the mount table. The type is "fuse.dictfs".
  std::string mount_point;  // Absolute.
  // Options that libfuse knows, such as "allow_other", "ro" or "nosuid". Not escaped.
  std::vector<std::string> options;
};

// A filesystem that is mounted for as long as this lives. Requests wait until run() is called.
class Session {
 public:
  // Mounts directly as root, else through fusermount3. Throws with libfuse's reason.
  Session(Filesystem& filesystem, const MountSettings& settings);
  ~Session();

  // As the mount table gives it: "0:45". Empty if it cannot be told.
  const std::string& device() const;
  // False once the kernel has let go of the filesystem. Thread-safe.
  bool is_connected() const;

  // Serves requests until the filesystem is unmounted or stop() is called. No handler is running
  // when it returns. Calls `on_ending` once as soon as it takes no more, which may be long before.
  void run(const std::function<void()>& on_ending);
  // Has the kernel hand over all data that it caches, and then ends run(). Call it from another
  // thread, but not from a signal handler. Does nothing once run() has returned.
  void stop();

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace dictfs::fs::fuse
