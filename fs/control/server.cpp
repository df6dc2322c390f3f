#include "fs/control/server.h"

#include <sys/stat.h>

#include <utility>
// Asio 1.74 needs <utility> first.
#include <boost/asio/post.hpp>
#include <nlohmann/json.hpp>
#include <thread>

#include "base/log.h"
#include "fs/control/connection.h"
#include "fs/control/protocol.h"
#include "fs/control/rendezvous.h"
#include "fs/filesystem.h"

namespace dictfs::fs::control {
namespace {

namespace asio = boost::asio;
using ErrorCode = boost::system::error_code;
using Protocol = asio::local::stream_protocol;

constexpr size_t kMaxConnections = 128;
constexpr auto kPauseAfterFailedAccept = std::chrono::milliseconds(100);

OperationTable offered(Filesystem& filesystem, OperationTable operations) {
  if (!filesystem.store().writable()) return {};
  operations[std::string(kSyncOperation)] = {Operation::Access::write, [](const Call& call) {
                                               call.filesystem.store().sync();
                                               return Json::object();
                                             }};
  return operations;
}

}  // namespace

struct Server::Parts {
  struct Listener {
    Listener(asio::io_context& context, bool is_in_store_folder)
        : acceptor(context), pause(context), is_in_store(is_in_store_folder) {}

    void open() { acceptor.assign(Protocol(), ::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0)); }

    Protocol::acceptor acceptor;
    asio::steady_timer pause;
    const bool is_in_store;
  };

  void listen_in_store();
  void listen_by_name();
  void accept(Listener& listener);
  bool admits(Protocol::socket& socket) const;

  ServerState state;
  bool has_socket_file = false;

  // For `thread` alone.
  Listener in_store{state.context, true};
  Listener by_name{state.context, false};
  std::jthread thread;
};

void Server::Parts::listen_in_store() {
  const std::string path = socket_path(state.folder);
  unlink(path.c_str());
  in_store.open();
  // The file takes the socket's mode, so it is never open to others.
  fchmod(in_store.acceptor.native_handle(), 0600);
  in_store.acceptor.bind(Protocol::endpoint(path));
  has_socket_file = true;
  struct stat owner {};
  if (geteuid() == 0 && fstat(state.folder.get(), &owner) == 0) {
    std::ignore = lchown(path.c_str(), owner.st_uid, owner.st_gid);
  }
  in_store.acceptor.listen();
  accept(in_store);
}

void Server::Parts::listen_by_name() {
  const AbstractName name{folder_key(state.folder), state.is_writer, state.purpose.mount_device,
                          AbstractName::new_nonce()};
  by_name.open();
  by_name.acceptor.bind(Protocol::endpoint(name.address()));
  by_name.acceptor.listen();
  accept(by_name);
}

bool Server::Parts::admits(Protocol::socket& socket) const {
  const auto peer = peer_of(socket.native_handle());
  if (!peer) return false;
  struct stat owner {};
  return peer->uid == 0 || peer->uid == geteuid() ||
         (fstat(state.folder.get(), &owner) == 0 && peer->uid == owner.st_uid);
}

void Server::Parts::accept(Listener& listener) {
  listener.acceptor.async_accept(
      [this, &listener](const ErrorCode& error, Protocol::socket socket) {
        if (!listener.acceptor.is_open()) return;
        if (error) {
          listener.pause.expires_after(kPauseAfterFailedAccept);
          listener.pause.async_wait([this, &listener](const ErrorCode&) { accept(listener); });
          return;
        }
        const bool admitted = admits(socket);
        const auto connection =
            std::make_shared<Connection>(state, std::move(socket), listener.is_in_store);
        state.connections.insert(connection);
        if (!admitted) {
          connection->refuse(EACCES, kOnlyOwnerAndRoot);
        } else if (state.connections.size() > kMaxConnections) {
          connection->refuse(EAGAIN, "too many commands are using the store; try again later");
        } else {
          connection->serve();
        }
        accept(listener);
      });
}

Server::Server(const std::string& store_path, Filesystem& filesystem, OperationTable operations,
               Purpose purpose)
    : parts_(new Parts{{filesystem, offered(filesystem, std::move(operations)), std::move(purpose),
                        open_folder(store_path), filesystem.store().writable()}}) {
  try {
    if (parts_->state.is_writer) parts_->listen_in_store();
  } catch (const boost::system::system_error& error) {
    // Some filesystems have no sockets, and a full one has no room.
    remove_socket();
    log_info("{} cannot hold a socket ({}), so commands must run in this network namespace",
             store_path, error.code().message());
  }
  try {
    parts_->listen_by_name();
  } catch (const boost::system::system_error& error) {
    log_warning("cannot make an abstract socket ({}), so other commands may not find this process",
                error.code().message());
  }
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
  if (std::exchange(parts_->has_socket_file, false))
    unlink(socket_path(parts_->state.folder).c_str());
}

void Server::finish(const std::optional<Error>& failure) {
  if (!parts_->thread.joinable()) return;
  const std::string outcome =
      failure ? encode_error(*failure) : encode_message({{"reply", Json::object()}});
  asio::post(parts_->state.context, [&] {
    parts_->in_store.acceptor.close();
    parts_->by_name.acceptor.close();
    for (const auto& connection : std::exchange(parts_->state.connections, {})) {
      connection->on_server_end(outcome);
    }
  });
  parts_->thread.join();
}

}  // namespace dictfs::fs::control
