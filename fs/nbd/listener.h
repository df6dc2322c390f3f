#pragma once

#include <sys/stat.h>

#include <string>
#include <string_view>

#include "base/descriptor.h"
#include "fs/nbd/tcp_address.h"

namespace dictfs::fs::nbd {

// A socket that listens. Its constructors throw errors that name the place.
class Listener {
 public:
  // Makes a Unix socket of mode 0600, in place of one that nobody answers at, if need be. The
  // destructor removes it.
  explicit Listener(const std::string& socket_path);
  // Port 0 takes any that is free.
  explicit Listener(const TcpAddress& address);
  Listener(const Listener&) = delete;
  Listener& operator=(const Listener&) = delete;
  ~Listener();

  int descriptor() const { return socket_.get(); }
  bool is_tcp() const { return socket_path_.empty(); }
  // What clients call an export here: "nbd+unix:///disk?socket=/run/disk.sock".
  std::string uri_of(std::string_view export_name) const;

 private:
  Descriptor socket_;
  std::string socket_path_;
  struct stat socket_file_ {};
};

}  // namespace dictfs::fs::nbd
