#include "fs/nbd/tcp_address.h"

#include <fmt/core.h>
#include <netdb.h>

#include <array>
#include <cerrno>
#include <charconv>
#include <cstring>
#include <memory>

#include "base/error.h"

namespace dictfs::fs::nbd {
namespace {

bool is_port(std::string_view text) {
  uint16_t port = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), port);
  return error == std::errc() && end == text.end();
}

struct HostAndPort {
  std::string host;
  std::string port;
};

HostAndPort in_digits(const TcpAddress& address) {
  std::array<char, NI_MAXHOST> host{};
  std::array<char, NI_MAXSERV> port{};
  getnameinfo(address.get(), address.size(), host.data(), host.size(), port.data(), port.size(),
              NI_NUMERICHOST | NI_NUMERICSERV);
  return {host.data(), port.data()};
}

}  // namespace

TcpAddress TcpAddress::parse(std::string_view text) {
  const size_t colon = text.rfind(':');
  std::string host(text.substr(0, colon));
  const std::string port(colon == std::string_view::npos ? "" : text.substr(colon + 1));
  if (host == "localhost") host = "127.0.0.1";
  const bool bracketed = host.starts_with('[') && host.ends_with(']');
  if (bracketed) host = host.substr(1, host.size() - 2);
  const addrinfo hints{.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV,
                       .ai_family = bracketed ? AF_INET6 : AF_INET,
                       .ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (!is_port(port) || getaddrinfo(host.c_str(), port.c_str(), &hints, &found) != 0) {
    throw Error::refused(EINVAL, fmt::format("\"{}\" is not an address and a port; write it like "
                                             "127.0.0.1:10809, [::1]:10809 or localhost:10809",
                                             text));
  }
  const std::unique_ptr<addrinfo, decltype(&freeaddrinfo)> owner(found, freeaddrinfo);
  TcpAddress address;
  address.size_ = found->ai_addrlen;
  std::memcpy(&address.storage_, found->ai_addr, address.size_);
  return address;
}

TcpAddress TcpAddress::of_socket(int socket) {
  TcpAddress address;
  if (getsockname(socket, reinterpret_cast<sockaddr*>(&address.storage_), &address.size_) != 0) {
    throw Error::io(errno, "cannot learn a socket's address");
  }
  return address;
}

bool TcpAddress::is_loopback() const {
  const std::string host = in_digits(*this).host;
  return host.starts_with("127.") || host == "::1";
}

std::string TcpAddress::text() const {
  const auto [host, port] = in_digits(*this);
  return (storage_.ss_family == AF_INET6 ? "[" + host + "]" : host) + ":" + port;
}

}  // namespace dictfs::fs::nbd
