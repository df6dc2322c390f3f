#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>

#include "base/error.h"
#include "fs/control/operation.h"

namespace dictfs::fs::control {

// What the store is held for.
struct Purpose {
  std::string activity;      // Completes "the store is ...", as in "mounted at /mnt/data".
  std::string mount_device;  // Empty if there is no mount.
  // Whether the kernel still has that mount, after which another may get its device number. Called
  // on the server's thread.
  std::function<bool()> is_mounted;
};

// Offers operations on the sockets of rendezvous.h to the store's owner, to root and to the user of
// this process. It ends in three steps, which the destructor makes up for if they were left out.
class Server {
 public:
  // The caller holds the store's lock, so a socket that is there already is stale and is replaced.
  // A socket that cannot be made is logged and done without. A store that is not writable gets
  // only the abstract one and offers no operations, as other readers can open it themselves.
  Server(const std::string& store_path, Filesystem& filesystem, OperationTable operations,
         Purpose purpose);
  ~Server();

  // Cancels the calls in progress, waits for them and refuses new ones. The filesystem is not used
  // afterwards. Thread-safe, and may be repeated.
  void stop_operations();
  // Call this while the store is still locked, or it could remove a successor's socket.
  void remove_socket();
  // Tells the clients that await the close how the last commit went.
  void finish(const std::optional<Error>& failure);

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace dictfs::fs::control
