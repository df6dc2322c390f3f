// Offering files of an open store, in the process that the user started or in one that already
// holds the store.
#pragma once

#include <functional>
#include <optional>
#include <stop_token>
#include <string>
#include <vector>

#include "fs/control/client.h"
#include "fs/nbd/listener.h"

namespace dictfs::fs::nbd {

struct Offer {
  // One of these is set.
  std::string socket_path;
  std::optional<TcpAddress> tcp_address;

  std::vector<std::string> names;  // Paths from the store's root.
  std::optional<uint64_t> size_bytes;
  bool read_only = false;

  Listener listen() const { return tcp_address ? Listener(*tcp_address) : Listener(socket_path); }
};

struct Offered {
  std::string name;
  uint64_t size_bytes = 0;
  std::string uri;
};
// Called for each export once clients can use it.
using OfferedCallback = std::function<void(const Offered&)>;

// Serves until `stop`, and returns when all that clients wrote is durable.
void serve(Filesystem& filesystem, const Listener& listener, const Offer& offer,
           const OfferedCallback& on_offered, const std::stop_token& stop);

// Lets other processes call serve_through().
void add_serve_operation(control::OperationTable& table);

// Has the process behind `holder` serve, until `progress` throws or that process closes the store.
// The socket's path must be absolute.
void serve_through(control::Client& holder, const Offer& offer, const OfferedCallback& on_offered,
                   const ProgressCallback& progress);

}  // namespace dictfs::fs::nbd
