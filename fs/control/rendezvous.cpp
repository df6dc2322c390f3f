#include "fs/control/rendezvous.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>

#include <array>
#include <cerrno>
#include <cstring>
#include <fstream>
#include <random>
#include <set>

#include "base/text.h"
#include "store/host/layout.h"

namespace dictfs::fs::control {
namespace {

constexpr std::string_view kNoMount = "-";

// The kernel gives one number to all users who have none in this user namespace.
bool stands_for_strangers(uid_t uid) {
  uid_t overflow = 65534;
  std::ifstream("/proc/sys/kernel/overflowuid") >> overflow;
  if (uid != overflow) return false;
  std::ifstream map("/proc/self/uid_map");
  uint64_t mapped = 0;
  for (uint64_t inside = 0, outside = 0, count = 0; map >> inside >> outside >> count;) {
    mapped += count;
  }
  return map.is_open() && mapped < UINT32_MAX;
}

// One byte, with room for one descriptor.
class ByteMessage {
 public:
  explicit ByteMessage(char& byte) : data_{&byte, 1} {}
  ByteMessage(const ByteMessage&) = delete;
  ByteMessage& operator=(const ByteMessage&) = delete;

  msghdr* header() { return &header_; }

 private:
  iovec data_;
  alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof(int))> control_{};
  // No padding is offered, or a second descriptor would fit.
  msghdr header_{.msg_iov = &data_,
                 .msg_iovlen = 1,
                 .msg_control = control_.data(),
                 .msg_controllen = CMSG_LEN(sizeof(int))};
};

}  // namespace

Descriptor open_folder(const std::string& path) {
  return Descriptor(open(path.c_str(), O_PATH | O_CLOEXEC));
}

std::string folder_key(const Descriptor& folder) {
  struct statx facts {};
  // From the cache, so that a host which hangs holds nobody up.
  if (statx(folder.get(), "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_INO, &facts) != 0)
    return "";
  return fmt::format("{}:{}:{}", facts.stx_dev_major, facts.stx_dev_minor, facts.stx_ino);
}

std::string socket_path(const Descriptor& store_folder) {
  return fmt::format("/proc/self/fd/{}/{}", store_folder.get(), store::kControlSocketFile);
}

std::string AbstractName::new_nonce() {
  std::random_device source;
  return fmt::format("{:08x}{:08x}", source(), source());
}

std::string AbstractName::address() const {
  return '\0' + fmt::format("dictfs/{}/{}/{}/{}", store_key, is_writer ? "rw" : "ro",
                            mount_device.empty() ? kNoMount : mount_device, nonce);
}

std::vector<AbstractName> abstract_names() {
  std::vector<AbstractName> names;
  std::set<std::string> seen;  // Each connection is listed under the name too.
  std::ifstream table("/proc/self/net/unix");
  for (std::string line; std::getline(table, line);) {
    const size_t start = line.find(" @dictfs/");
    if (start == std::string::npos) continue;
    const auto [name, is_new] = seen.insert(line.substr(start));
    const auto parts = split(*name, '/');
    if (!is_new || parts.size() != 5) continue;
    names.push_back({std::string(parts[1]), parts[2] == "rw",
                     std::string(parts[3] == kNoMount ? "" : parts[3]), std::string(parts[4])});
  }
  return names;
}

std::optional<ucred> peer_of(int socket) {
  ucred peer{};
  socklen_t size = sizeof peer;
  if (getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer, &size) != 0) return std::nullopt;
  return stands_for_strangers(peer.uid) ? std::nullopt : std::optional(peer);
}

bool send_with_descriptor(int socket, char byte, const Descriptor& file) {
  ByteMessage message(byte);
  cmsghdr* rights = CMSG_FIRSTHDR(message.header());
  rights->cmsg_len = CMSG_LEN(sizeof(int));
  rights->cmsg_level = SOL_SOCKET;
  rights->cmsg_type = SCM_RIGHTS;
  const int fd = file.get();
  std::memcpy(CMSG_DATA(rights), &fd, sizeof fd);
  return TEMP_FAILURE_RETRY(sendmsg(socket, message.header(), MSG_NOSIGNAL)) == 1;
}

std::optional<Descriptor> receive_with_descriptor(int socket, char& byte) {
  ByteMessage message(byte);
  if (recvmsg(socket, message.header(), MSG_DONTWAIT | MSG_CMSG_CLOEXEC) != 1) return std::nullopt;
  int fd = -1;
  const cmsghdr* rights = CMSG_FIRSTHDR(message.header());
  if (rights != nullptr && rights->cmsg_type == SCM_RIGHTS &&
      rights->cmsg_len == CMSG_LEN(sizeof fd)) {
    std::memcpy(&fd, CMSG_DATA(rights), sizeof fd);
  }
  return Descriptor(fd);
}

}  // namespace dictfs::fs::control
