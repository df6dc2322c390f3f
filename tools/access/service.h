#pragma once

#include <memory>
#include <optional>
#include <string>

#include "base/descriptor.h"
#include "fs/control/server.h"
#include "fs/filesystem.h"

namespace dictfs::tools {

// A store that this process keeps open for a front end, with its control socket.
class Service {
 public:
  Service(const std::string& store_path, const store::OpenOptions& open);

  fs::Filesystem& filesystem() { return *filesystem_; }

  // Opens the control sockets.
  void listen(fs::control::OperationTable operations, fs::control::Purpose purpose);
  // Cancels the operations in progress, and makes other commands wait for the store instead of
  // failing. Call it before the front end stops. Thread-safe, and may be repeated.
  void begin_closing();
  // Makes the last commit, frees the store and tells "dictfs unmount". Throws if the commit failed.
  void close();

 private:
  const std::string store_path_;
  std::unique_ptr<store::Store> store_;
  Descriptor folder_;
  std::optional<fs::Filesystem> filesystem_;
  std::optional<fs::control::Server> server_;
};

}  // namespace dictfs::tools
