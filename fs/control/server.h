#pragma once

#include <memory>
#include <optional>
#include <string>

#include "base/error.h"
#include "fs/control/operation.h"

namespace dictfs::fs::control {

// Offers operations on the socket STORE/control to the store's owner, to root and to the user of
// this process. It ends in three steps, which the destructor makes up for if they were left out.
class Server {
 public:
  // The caller holds the store's exclusive lock, so a socket that is there already is stale and is
  // replaced. `activity` completes "the store is ...", as in "mounted at /mnt/data".
  Server(const std::string& store_path, Filesystem& filesystem, OperationTable operations,
         std::string activity);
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
