#pragma once

#include <sys/socket.h>

#include <string>
#include <string_view>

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
  sockaddr_storage storage_{};
  socklen_t size_ = sizeof storage_;
};

}  // namespace dictfs::fs::nbd
