#pragma once

#include <chrono>
#include <memory>
#include <vector>

#include "fs/nbd/disk.h"
#include "fs/nbd/listener.h"

namespace dictfs::fs::nbd {

struct ServerLimits {
  // One more takes the place of the oldest that is still negotiating, or else is closed.
  size_t connections = 64;
  std::chrono::milliseconds handshake_time = std::chrono::seconds(30);
  // How long a server that is stopping waits for clients to finish sending and receiving.
  std::chrono::milliseconds shutdown_time = std::chrono::seconds(3);
};

// Serves disks for as long as it lives, each client on a thread of its own. The listener and the
// disks must outlive it.
class Server {
 public:
  Server(const Listener& listener, std::vector<Export> exports, const ServerLimits& limits = {});
  // Answers the requests that have arrived, and closes all connections. Flushes nothing.
  ~Server();

 private:
  class Loop;
  std::unique_ptr<Loop> loop_;
};

}  // namespace dictfs::fs::nbd
