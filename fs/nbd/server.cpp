#include "fs/nbd/server.h"

#include <netinet/tcp.h>

#include <list>
#include <thread>
#include <utility>

#include <boost/asio/executor_work_guard.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/posix/stream_descriptor.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/steady_timer.hpp>

#include "base/log.h"
#include "fs/nbd/conversation.h"
#include "store/common/options.h"

namespace dictfs::fs::nbd {
namespace {

namespace asio = boost::asio;
using boost::system::error_code;
using Stream = asio::posix::stream_descriptor;

constexpr size_t kReaderThreads = 16;
constexpr size_t kReceiveBytes = 128 * kKiB;
constexpr int kUnixSendBufferBytes = kMiB;
constexpr int kKeepAliveIdleSeconds = 60;
// After accept() has run out of descriptors or memory.
constexpr auto kAcceptPause = std::chrono::milliseconds(100);

// The options only help, so a socket that lacks one is served all the same.
void tune(int socket, bool is_tcp) {
  const auto set = [&](int level, int name, int value) {
    setsockopt(socket, level, name, &value, sizeof value);
  };
  if (is_tcp) {
    set(IPPROTO_TCP, TCP_NODELAY, 1);
    set(SOL_SOCKET, SO_KEEPALIVE, 1);
    set(IPPROTO_TCP, TCP_KEEPIDLE, kKeepAliveIdleSeconds);
  } else {
    set(SOL_SOCKET, SO_SNDBUF, kUnixSendBufferBytes);
  }
}

// Moves one conversation's bytes, on its own thread. The public functions are for the server's.
class Connection {
 public:
  Connection(Descriptor socket, std::span<const Export> exports, store::WorkerPool& readers)
      : socket_(socket.get()),
        stream_(context_, socket_),
        conversation_(exports, {readers, writer_, [this] { post([] {}); },
                                store::StoreOptions::default_threads() - 1}) {
    socket.release();
  }

  // `on_end` is the thread's last act.
  void start(std::function<void()> on_end) {
    thread_ = std::jthread([this, on_end = std::move(on_end)] {
      run();
      on_end();
    });
  }
  bool negotiating() const { return negotiating_; }
  void shut_down() {
    post([this] {
      Stream::bytes_readable waiting;
      error_code ignored;
      stream_.io_control(waiting, ignored);
      conversation_.shut_down(input_.size() + waiting.get());
    });
  }
  // Works whatever the thread is doing.
  void cut_off() {
    negotiating_ = false;
    shutdown(socket_, SHUT_RDWR);
  }

 private:
  template <typename Step>
  void post(Step step) {
    asio::post(context_, [this, step] {
      step();
      pump();
    });
  }

  void run() {
    try {
      const auto busy = asio::make_work_guard(context_);
      pump();
      context_.run();
    } catch (const std::exception& error) {
      log_error("dropped an NBD client: {}", error.what());
    }
    cut_off();
  }

  void pump() {
    for (bool worked = true; worked;) {
      worked = conversation_.advance(input_);
      if (!conversation_.negotiating() && negotiating_) negotiating_ = false;
      worked = send_some() || worked;
    }
    if (conversation_.finished()) {
      context_.stop();
    } else if (input_.empty() && !input_ended_) {
      wait_to_receive();
    }
  }

  bool send_some() {
    if (waiting_to_send_) return false;
    const ByteView output = conversation_.output();
    if (output.empty()) return false;
    const ssize_t sent = send(socket_, output.data(), output.size(), MSG_NOSIGNAL);
    if (sent >= 0) {
      conversation_.mark_sent(sent);
    } else if (errno == EAGAIN) {
      waiting_to_send_ = true;
      stream_.async_wait(Stream::wait_write, [this](const error_code& /*error*/) {
        waiting_to_send_ = false;
        pump();
      });
    } else if (errno != EINTR) {
      conversation_.drop_output();
    }
    return true;
  }

  // Waits first and reads after, so that shut_down() finds each byte in `input_` or the socket.
  void wait_to_receive() {
    if (std::exchange(waiting_to_receive_, true)) return;
    stream_.async_wait(Stream::wait_read, [this](const error_code& /*error*/) {
      waiting_to_receive_ = false;
      const ssize_t received = recv(socket_, buffer_.data(), buffer_.size(), 0);
      if (received > 0) {
        input_ = ByteView(buffer_).first(received);
      } else if (received == 0 || (errno != EAGAIN && errno != EINTR)) {
        input_ended_ = true;
        conversation_.end_input();
      }
      pump();
    });
  }

  asio::io_context context_{1};
  const int socket_;
  Stream stream_;
  store::WorkerPool writer_{1};
  Conversation conversation_;
  Bytes buffer_ = Bytes(kReceiveBytes);
  ByteView input_;
  bool input_ended_ = false;
  bool waiting_to_receive_ = false;
  bool waiting_to_send_ = false;
  std::atomic<bool> negotiating_ = true;
  std::jthread thread_;
};

}  // namespace

// Admits clients and keeps their deadlines, on one thread that never waits for a disk.
class Server::Loop {
 public:
  Loop(const Listener& listener, std::vector<Export> exports, const ServerLimits& limits)
      : is_tcp_(listener.is_tcp()), exports_(std::move(exports)), limits_(limits) {
    Descriptor copy(fcntl(listener.descriptor(), F_DUPFD_CLOEXEC, 0));
    if (!copy) throw Error::io(errno, "cannot start the NBD server");
    acceptor_.assign(copy.get());
    copy.release();
    wait_for_client();
    thread_ = std::jthread([this] { context_.run(); });
  }

  ~Loop() {
    asio::post(context_, [this] { shut_down(); });
  }

 private:
  struct Client {
    Client(Loop& loop, Descriptor socket)
        : alive(loop.context_.get_executor()),
          deadline(loop.context_),
          connection(std::move(socket), loop.exports_, loop.readers_) {}

    asio::executor_work_guard<asio::io_context::executor_type> alive;
    asio::steady_timer deadline;
    Connection connection;
  };
  using ClientPtr = std::shared_ptr<Client>;

  void wait_for_client() {
    if (!acceptor_.is_open()) return;
    acceptor_.async_wait(Stream::wait_read, [this](const error_code& /*error*/) {
      if (!acceptor_.is_open()) return;
      try {
        accept_client();
        wait_for_client();
      } catch (const std::exception& error) {
        warn_once(error.what());
        pause_.expires_after(kAcceptPause);
        pause_.async_wait([this](const error_code& /*error*/) { wait_for_client(); });
      }
    });
  }

  void accept_client() {
    Descriptor socket(
        accept4(acceptor_.native_handle(), nullptr, nullptr, SOCK_CLOEXEC | SOCK_NONBLOCK));
    if (!socket && (errno == EAGAIN || errno == EINTR || errno == ECONNABORTED)) return;
    if (!socket) throw Error::io(errno, "cannot accept a connection");
    if (!make_room()) {
      warn_once(fmt::format("all {} connections are in use", limits_.connections));
      return;
    }
    tune(socket.get(), is_tcp_);
    const auto client = std::make_shared<Client>(*this, std::move(socket));
    set_deadline(client, limits_.handshake_time);
    client->connection.start([this, ended = client.get()] {
      asio::post(context_, [this, ended] {
        clients_.remove_if([&](const ClientPtr& listed) { return listed.get() == ended; });
      });
    });
    clients_.push_back(client);
    warned_ = false;
  }

  bool make_room() {
    if (clients_.size() < limits_.connections) return true;
    // Those that have been cut off stay on the list for a moment, but may not pile up.
    if (clients_.size() >= 2 * limits_.connections) return false;
    for (const ClientPtr& client : clients_) {
      if (client->connection.negotiating()) {
        client->connection.cut_off();
        return true;
      }
    }
    return false;
  }

  void set_deadline(const ClientPtr& client, std::chrono::milliseconds delay) {
    client->deadline.expires_after(delay);
    client->deadline.async_wait([this, weak = std::weak_ptr(client)](const error_code& cancelled) {
      const ClientPtr late = weak.lock();
      if (cancelled || !late) return;
      if (late->connection.negotiating() || !acceptor_.is_open()) late->connection.cut_off();
    });
  }

  void warn_once(std::string_view cause) {
    if (!std::exchange(warned_, true)) log_warning("turning NBD clients away: {}", cause);
  }

  void shut_down() {
    acceptor_.close();
    for (const ClientPtr& client : clients_) {
      client->connection.shut_down();
      set_deadline(client, limits_.shutdown_time);
    }
  }

  const bool is_tcp_;
  const std::vector<Export> exports_;
  const ServerLimits limits_;
  store::WorkerPool readers_{kReaderThreads};
  asio::io_context context_{1};
  Stream acceptor_{context_};
  asio::steady_timer pause_{context_};
  std::list<ClientPtr> clients_;  // Oldest first.
  bool warned_ = false;
  std::jthread thread_;  // Ends when the acceptor is closed and the last client has gone.
};

Server::Server(const Listener& listener, std::vector<Export> exports, const ServerLimits& limits)
    : loop_(std::make_unique<Loop>(listener, std::move(exports), limits)) {}

Server::~Server() = default;

}  // namespace dictfs::fs::nbd
