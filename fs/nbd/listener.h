#pragma once

#include <sys/socket.h>
#include <sys/stat.h>

#include <string>
#include <string_view>

#include "base/descriptor.h"

namespace dictfs::fs::nbd {

class TcpAddress {
 public:
  // Reads "127.0.0.1:10809", "[::1]:10809" or "localhost:10809", or throws a refusal. Other names
  // are not looked up, so that what is checked is what is bound.
  static TcpAddress parse(std::string_view text);
  static TcpAddress of_socket(int socket);

  bool is_loopback() const;
  std::string text() const;
  const sockaddr* get() const { return reinterpret_cast<const sockaddr*>(&storage_); }
  socklen_t size() const { return size_; }

 private:
  std::string name_part(bool host) const;

  sockaddr_storage storage_{};
  socklen_t size_ = sizeof storage_;
};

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
