#include "fs/control/client.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>

#include <array>
#include <cerrno>
#include <chrono>
#include <cstddef>
#include <nlohmann/json.hpp>
#include <utility>

#include "fs/control/protocol.h"

namespace dictfs::fs::control {
namespace {

constexpr int kTickMilliseconds = 100;
constexpr auto kStatusPatience = std::chrono::seconds(3);

// Empty, with errno set, on failure.
Descriptor connect_to(const std::string& path, int flags) {
  sockaddr_un address{.sun_family = AF_UNIX};
  const size_t length =
      offsetof(sockaddr_un, sun_path) + path.copy(address.sun_path, sizeof address.sun_path - 1);
  Descriptor socket(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | flags, 0));
  if (!socket || connect(socket.get(), reinterpret_cast<sockaddr*>(&address), length) != 0) {
    return {};
  }
  return socket;
}

}  // namespace

std::optional<Client> Client::connect(const std::string& store_path) {
  Descriptor folder = open_folder(store_path);
  Descriptor socket = folder ? connect_to(socket_path(folder), 0) : Descriptor();
  if (socket) return Client(std::move(socket));
  const int code = errno;
  if (code == EACCES) throw Error::refused(code, kOnlyOwnerAndRoot);
  if (struct stat status{}; folder && fstat(folder.get(), &status) == 0) {
    const std::string key = folder_key(folder);
    for (const AbstractName& name : abstract_names()) {
      if (!name.is_writer || name.store_key != key) continue;
      if (auto client = connect(name, status.st_uid)) {
        client->store_folder_ = std::move(folder);
        return client;
      }
    }
  }
  if (code == ENOENT || code == ENOTDIR || code == ECONNREFUSED) return std::nullopt;
  throw Error::io(code, "cannot reach the control socket of " + store_path);
}

std::optional<Client> Client::connect(const AbstractName& name, uid_t owner) {
  // A stranger who has taken the name could keep a blocking call waiting.
  Descriptor socket = connect_to(name.address(), SOCK_NONBLOCK);
  const auto peer = socket ? peer_of(socket.get()) : std::nullopt;
  if (!peer || (peer->uid != 0 && peer->uid != geteuid() && peer->uid != owner)) {
    return std::nullopt;
  }
  fcntl(socket.get(), F_SETFL, 0);
  return Client(std::move(socket));
}

Json Client::status_of(const std::string& store_path) {
  try {
    auto client = connect(store_path);
    return client ? client->status(kStatusPatience) : Json();
  } catch (const Error&) {
    return {};
  }
}

Json Client::status(std::chrono::seconds patience) {
  const auto deadline = std::chrono::steady_clock::now() + patience;
  Json status = call(kStatusOperation, {}, [&](const Progress&) {
    if (std::chrono::steady_clock::now() > deadline) throw Error::refused(ETIMEDOUT);
  });
  status["pid"] = peer_of(socket_.get()).value_or(ucred{}).pid;
  return status;
}

void Client::send(std::string_view bytes) {
  if (stream_ >= 0) {
    const Descriptor copy(fcntl(std::exchange(stream_, -1), F_DUPFD_CLOEXEC, 0));
    if (!copy) throw Error::io(errno, "cannot pass a socket on");
    if (!send_with_descriptor(socket_.get(), kStreamMark, copy)) return;
  }
  if (store_folder_) {
    if (!send_with_descriptor(socket_.get(), bytes.front(), store_folder_)) return;
    bytes.remove_prefix(1);
  }
  while (!bytes.empty()) {
    const ssize_t sent = ::send(socket_.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL);
    // A server that hangs up early has left its reason to be read.
    if (sent < 0 && errno != EINTR) return;
    if (sent > 0) bytes.remove_prefix(sent);
  }
}

std::optional<std::string> Client::receive_line() {
  size_t end = 0;
  while ((end = received_.find('\n', searched_bytes_)) == std::string::npos) {
    searched_bytes_ = received_.size();
    if (searched_bytes_ > kMaxReplyBytes) throw Error::refused(EMSGSIZE, "the reply is too long");
    pollfd readable{.fd = socket_.get(), .events = POLLIN};
    if (poll(&readable, 1, kTickMilliseconds) <= 0) return std::nullopt;
    std::array<char, 64 * kKiB> buffer{};
    const ssize_t count = recv(socket_.get(), buffer.data(), buffer.size(), 0);
    if (count <= 0) {
      throw Error::refused(ECONNRESET,
                           "the process that held the store ended without an answer; see its log");
    }
    received_.append(buffer.data(), count);
  }
  std::string line = received_.substr(0, end);
  received_.erase(0, end + 1);
  searched_bytes_ = 0;
  return line;
}

Json Client::call(std::string_view operation, const Json& request, const ProgressCallback& progress,
                  const NoticeCallback& on_notice) {
  send(encode_message({{"operation", operation}, {"request", request}}));
  Json latest;
  std::exception_ptr cancellation;
  while (true) {
    const auto line = receive_line();
    Json message = line ? decode_message(*line) : Json::object();
    if (message.contains("reply")) return std::move(message["reply"]);
    if (message.contains("error")) {
      if (cancellation) std::rethrow_exception(cancellation);
      throw decode_error(message["error"]);
    }
    if (message.contains("notice") && on_notice) on_notice(message["notice"]);
    if (message.contains("progress")) latest = std::move(message["progress"]);
    if (cancellation) continue;
    try {
      progress(latest.is_null() ? Progress() : decode_progress(latest));
    } catch (const Error& error) {
      if (error.code() != ECANCELED) throw;
      cancellation = std::current_exception();
      shutdown(socket_.get(), SHUT_WR);
    }
  }
}

}  // namespace dictfs::fs::control
