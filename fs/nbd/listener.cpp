#include "fs/nbd/listener.h"

#include <fmt/core.h>
#include <sys/un.h>

#include <cctype>
#include <cerrno>

#include "base/error.h"

namespace dictfs::fs::nbd {
namespace {

void check(bool succeeded, const std::string& place) {
  if (!succeeded) throw Error::io(errno, "cannot listen on " + place);
}

Descriptor new_socket(int family, const std::string& place) {
  Descriptor made(socket(family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  check(static_cast<bool>(made), place);
  return made;
}

sockaddr_un unix_address(const std::string& path) {
  sockaddr_un address{.sun_family = AF_UNIX};
  if (path.empty() || path.size() >= sizeof address.sun_path) {
    throw Error::refused(
        EINVAL, fmt::format("cannot listen on \"{}\": a socket's path has 1 to {} bytes; choose "
                            "another",
                            path, sizeof address.sun_path - 1));
  }
  path.copy(address.sun_path, path.size());
  return address;
}

// A server that was killed leaves its socket behind.
void remove_dead_socket(const std::string& path, const sockaddr_un& address) {
  struct stat found {};
  if (lstat(path.c_str(), &found) != 0) return;
  const auto refusal = [&](std::string_view cause) {
    return Error::refused(EADDRINUSE,
                          fmt::format("cannot listen on {}: {}; choose another path", path, cause));
  };
  if (!S_ISSOCK(found.st_mode)) throw refusal("it exists and is not a socket");
  const Descriptor probe = new_socket(AF_UNIX, path);
  if (connect(probe.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0 ||
      errno != ECONNREFUSED) {
    throw refusal("another server is using it");
  }
  check(unlink(path.c_str()) == 0, path);
}

std::string percent_encoded(std::string_view text) {
  std::string encoded;
  for (const char letter : text) {
    const auto byte = static_cast<unsigned char>(letter);
    const bool plain =
        std::isalnum(byte) != 0 || std::string_view("-._~/").find(letter) != std::string_view::npos;
    encoded += plain ? std::string(1, letter) : fmt::format("%{:02X}", byte);
  }
  return encoded;
}

}  // namespace

Listener::Listener(const std::string& socket_path)
    : socket_(new_socket(AF_UNIX, socket_path)), socket_path_(socket_path) {
  const sockaddr_un address = unix_address(socket_path);
  remove_dead_socket(socket_path, address);
  // The file takes the socket's mode, so it is never open to others, not for a moment.
  check(fchmod(descriptor(), S_IRUSR | S_IWUSR) == 0 &&
            bind(descriptor(), reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0 &&
            listen(descriptor(), SOMAXCONN) == 0 && lstat(socket_path.c_str(), &socket_file_) == 0,
        socket_path);
}

Listener::Listener(const TcpAddress& address)
    : socket_(new_socket(address.get()->sa_family, address.text())) {
  const std::string place = address.text();
  const int on = 1;
  check(setsockopt(descriptor(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) == 0 &&
            bind(descriptor(), address.get(), address.size()) == 0 &&
            listen(descriptor(), SOMAXCONN) == 0,
        place);
}

Listener::~Listener() {
  struct stat found {};
  if (!is_tcp() && lstat(socket_path_.c_str(), &found) == 0 &&
      found.st_dev == socket_file_.st_dev && found.st_ino == socket_file_.st_ino) {
    unlink(socket_path_.c_str());
  }
}

std::string Listener::uri_of(std::string_view export_name) const {
  const std::string name = percent_encoded(export_name);
  return is_tcp() ? fmt::format("nbd://{}/{}", TcpAddress::of_socket(descriptor()).text(), name)
                  : fmt::format("nbd+unix:///{}?socket={}", name, percent_encoded(socket_path_));
}

}  // namespace dictfs::fs::nbd
