#include "fs/control/server.h"

#include <fcntl.h>
#include <sys/stat.h>

#include <utility>
// Asio 1.74 needs <utility> first.
#include <boost/asio/post.hpp>
#include <nlohmann/json.hpp>
#include <thread>

#include "fs/control/connection.h"
#include "fs/control/protocol.h"

namespace dictfs::fs::control {
namespace {

namespace asio = boost::asio;
using ErrorCode = boost::system::error_code;
using Protocol = asio::local::stream_protocol;

constexpr size_t kMaxConnections = 128;
constexpr auto kPauseAfterFailedAccept = std::chrono::milliseconds(100);

}  // namespace

struct Server::Parts {
  void listen();
  void accept();
  bool admits(Protocol::socket& socket) const;

  ServerState state;
  const Descriptor folder;
  bool has_socket_file = false;

  // For `thread` alone.
  Protocol::acceptor acceptor{state.context};
  asio::steady_timer accept_pause{state.context};
  std::jthread thread;
};

void Server::Parts::listen() {
  const std::string path = socket_path(folder);
  unlink(path.c_str());
  acceptor.assign(Protocol(), ::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  // The file takes the socket's mode, so it is never open to others.
  fchmod(acceptor.native_handle(), 0600);
  acceptor.bind(Protocol::endpoint(path));
  has_socket_file = true;
  struct stat owner {};
  if (geteuid() == 0 && fstat(folder.get(), &owner) == 0) {
    std::ignore = lchown(path.c_str(), owner.st_uid, owner.st_gid);
  }
  acceptor.listen();
}

bool Server::Parts::admits(Protocol::socket& socket) const {
  ucred peer{};
  socklen_t size = sizeof peer;
  struct stat owner {};
  return getsockopt(socket.native_handle(), SOL_SOCKET, SO_PEERCRED, &peer, &size) == 0 &&
         fstat(folder.get(), &owner) == 0 &&
         (peer.uid == 0 || peer.uid == owner.st_uid || peer.uid == geteuid());
}

void Server::Parts::accept() {
  acceptor.async_accept([this](const ErrorCode& error, Protocol::socket socket) {
    if (!acceptor.is_open()) return;
    if (error) {
      accept_pause.expires_after(kPauseAfterFailedAccept);
      accept_pause.async_wait([this](const ErrorCode&) { accept(); });
      return;
    }
    const bool admitted = admits(socket);
    const auto connection = std::make_shared<Connection>(state, std::move(socket));
    state.connections.insert(connection);
    if (!admitted) {
      connection->refuse(EACCES, "permission denied; only the store's owner and root may do this");
    } else if (state.connections.size() > kMaxConnections) {
      connection->refuse(EAGAIN, "too many commands are using the store; try again later");
    } else {
      connection->serve();
    }
    accept();
  });
}

Server::Server(const std::string& store_path, Filesystem& filesystem, OperationTable operations,
               std::string activity)
    : parts_(new Parts{{filesystem, std::move(operations), std::move(activity)},
                       Descriptor(open(store_path.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC))}) {
  try {
    parts_->listen();
  } catch (const boost::system::system_error& error) {
    remove_socket();
    throw Error::io(error.code().value(), "cannot make the control socket in " + store_path);
  }
  parts_->accept();
  parts_->thread = std::jthread([this] { parts_->state.context.run(); });
}

Server::~Server() {
  stop_operations();
  remove_socket();
  finish(Error::refused(EIO, "the store was not closed properly"));
}

void Server::stop_operations() {
  parts_->state.calls.stop();
}

void Server::remove_socket() {
  if (std::exchange(parts_->has_socket_file, false)) unlink(socket_path(parts_->folder).c_str());
}

void Server::finish(const std::optional<Error>& failure) {
  if (!parts_->thread.joinable()) return;
  const std::string outcome =
      failure ? encode_error(*failure) : encode_message({{"reply", Json::object()}});
  asio::post(parts_->state.context, [&] {
    parts_->acceptor.close();
    for (const auto& connection : std::exchange(parts_->state.connections, {})) {
      connection->on_server_end(outcome);
    }
  });
  parts_->thread.join();
}

}  // namespace dictfs::fs::control
