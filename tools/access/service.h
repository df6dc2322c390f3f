#pragma once

#include <memory>
#include <optional>
#include <string>

#include "fs/control/server.h"
#include "fs/filesystem.h"

namespace dictfs::tools {

// A store that this process keeps open for a front end, with its control socket.
class Service {
 public:
  Service(const std::string& store_path, const store::OpenOptions& open);

  fs::Filesystem& filesystem() { return *filesystem_; }

  // Opens the control socket. `activity` is "mounted at DIR" or "served on ADDRESS". A read-only
  // store gets none, as nothing may be written there and other readers can open it themselves.
  void listen(fs::control::OperationTable operations, const std::string& activity);
  // Cancels the operations in progress, and makes other commands wait for the store instead of
  // failing. Call it before the front end stops. Thread-safe, and may be repeated.
  void begin_closing();
  // Makes the last commit, frees the store and tells "dictfs unmount". Throws if the commit failed.
  void close();

 private:
  const std::string store_path_;
  std::unique_ptr<store::Store> store_;
  std::optional<fs::Filesystem> filesystem_;
  std::optional<fs::control::Server> server_;
};

}  // namespace dictfs::tools
