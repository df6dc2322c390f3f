#include "fs/control/server.h"

#include <fcntl.h>
#include <sys/stat.h>

#include <utility>
// Asio 1.74 needs <utility> first.
#include <boost/asio/io_context.hpp>
#include <boost/asio/local/stream_protocol.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/read_until.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/write.hpp>
#include <deque>
#include <list>
#include <nlohmann/json.hpp>
#include <set>
#include <thread>

#include "fs/control/protocol.h"

namespace dictfs::fs::control {
namespace {

namespace asio = boost::asio;
using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;
using ErrorCode = boost::system::error_code;
using Protocol = asio::local::stream_protocol;

constexpr size_t kMaxConnections = 128;
constexpr size_t kMaxQueuedMessages = 256;
constexpr auto kProgressInterval = 50ms;
// For a client to send its request, and to take its reply.
constexpr auto kPatience = 30s;
constexpr auto kPatienceAtTheEnd = 1s;
constexpr auto kPauseAfterFailedAccept = 100ms;

// A thread for each call in progress. Thread-safe.
class CallThreads {
 public:
  // False once stop() has been called.
  bool start(const std::stop_source& cancel, std::function<void()> work) {
    const std::lock_guard lock(mutex_);
    if (stopped_) return false;
    calls_.remove_if([](const Running& call) { return call.done.load(); });
    Running& call = calls_.emplace_back();
    call.cancel = cancel;
    call.thread = std::jthread([&call, work = std::move(work)] {
      work();
      call.done = true;
    });
    return true;
  }

  void stop() {
    const std::lock_guard one_at_a_time(stop_mutex_);
    std::list<Running> calls;
    {
      const std::lock_guard lock(mutex_);
      stopped_ = true;
      calls.swap(calls_);
    }
    for (Running& call : calls) call.cancel.request_stop();
  }

  bool stopped() const { return stopped_; }

 private:
  struct Running {
    std::stop_source cancel;
    std::atomic<bool> done = false;
    std::jthread thread;
  };

  std::mutex stop_mutex_;
  std::mutex mutex_;
  std::atomic<bool> stopped_ = false;
  std::list<Running> calls_;
};

}  // namespace

struct Server::Parts {
  void listen();
  void accept();
  bool admits(Protocol::socket& socket) const;

  Filesystem& filesystem;
  const OperationTable operations;
  const std::string activity;
  const Descriptor folder;
  bool has_socket_file = false;

  asio::io_context context{1};
  // For `thread` alone.
  Protocol::acceptor acceptor{context};
  asio::steady_timer accept_pause{context};
  std::set<std::shared_ptr<Connection>> connections;

  CallThreads calls;
  std::jthread thread;
};

// One client. All but run_call() happens on the server's thread, which never waits for a client.
class Server::Connection : public std::enable_shared_from_this<Connection> {
 public:
  Connection(Parts& server, Protocol::socket socket)
      : server_(server), socket_(std::move(socket)), deadline_(server.context) {}

  void read_request() {
    close_after(kPatience);
    asio::async_read_until(
        socket_, asio::dynamic_buffer(input_, kMaxRequestBytes), '\n',
        [this, self = shared_from_this()](const ErrorCode& error, size_t length) {
          if (error == asio::error::not_found) return refuse(EMSGSIZE, "the request is too long");
          if (error) return close();
          deadline_.cancel();
          try {
            dispatch(decode_message(std::exchange(input_, {}).substr(0, length)));
          } catch (const Error& failure) {
            conclude(encode_error(failure));
          } catch (const std::exception& failure) {
            refuse(EPROTO, failure.what());
          }
        });
  }

  void refuse(int code, const std::string& message) {
    conclude(encode_error(Error::refused(code, message)));
  }

  void on_server_end(const std::string& outcome) {
    if (awaits_close_) conclude(outcome);
    refuse(ESHUTDOWN, "the store is being closed; try again");
    close_after(kPatienceAtTheEnd);
  }

 private:
  void dispatch(Json message) {
    const auto name = message.at("operation").get<std::string>();
    if (name == kStatusOperation) {
      const Json status = {
          {"pid", getpid()}, {"activity", server_.activity}, {"closing", server_.calls.stopped()}};
      return conclude(encode_message({{"reply", status}}));
    }
    watch_for_hangup();
    if (name == kAwaitCloseOperation) {
      awaits_close_ = true;
      return send(encode_message({{"notice", {{"pid", getpid()}}}}));
    }
    const Operation& operation = find_operation(server_.operations, name);
    const bool started = server_.calls.start(
        cancel_, [self = shared_from_this(), &operation, request = std::move(message["request"])] {
          self->run_call(operation, request);
        });
    if (!started) refuse(ESHUTDOWN, "the store is being closed; try again");
  }

  void watch_for_hangup() {
    socket_.async_read_some(asio::buffer(&unexpected_byte_, 1),
                            [this, self = shared_from_this()](const ErrorCode&, size_t) {
                              cancel_.request_stop();
                              if (awaits_close_) refuse(ECANCELED, "no longer waiting");
                            });
  }

  void run_call(const Operation& operation, const Json& request) {
    const auto post = [this](std::string line, void (Connection::*deliver)(std::string)) {
      asio::post(server_.context, [self = shared_from_this(), deliver, line = std::move(line)] {
        (*self.*deliver)(line);
      });
    };
    std::atomic<Clock::time_point> next_report = Clock::now();
    const auto progress = [&](const Progress& latest) {
      if (cancel_.stop_requested()) {
        throw Error::refused(ECANCELED, "stopped, because the store is being closed");
      }
      if (Clock::now() < next_report.load()) return;
      next_report = Clock::now() + kProgressInterval;
      post(encode_progress(latest), &Connection::send_if_idle);
    };
    const auto notify = [&](const Json& notice) {
      post(encode_message({{"notice", notice}}), &Connection::send);
    };
    std::string last_line;
    try {
      const Call call{server_.filesystem, request, progress, cancel_.get_token(), notify};
      last_line = encode_message({{"reply", operation.run(call)}});
    } catch (const Error& error) {
      last_line = encode_error(error);
    } catch (const std::exception& error) {
      last_line = encode_error(Error::refused(EINVAL, error.what()));
    }
    post(std::move(last_line), &Connection::conclude);
  }

  void send_if_idle(std::string line) {
    if (output_.empty()) send(std::move(line));
  }

  void send(std::string line) {
    if (concluded_ || !socket_.is_open()) return;
    if (output_.size() == kMaxQueuedMessages) return close();
    output_.push_back(std::move(line));
    if (output_.size() == 1) write_next();
  }

  void conclude(std::string line) {
    if (concluded_ || !socket_.is_open()) return;
    close_after(kPatience);
    send(std::move(line));
    concluded_ = true;
  }

  void write_next() {
    asio::async_write(socket_, asio::buffer(output_.front()),
                      [this, self = shared_from_this()](const ErrorCode& error, size_t) {
                        output_.pop_front();
                        if (error || (concluded_ && output_.empty())) return close();
                        if (!output_.empty()) write_next();
                      });
  }

  void close_after(Clock::duration delay) {
    deadline_.expires_after(delay);
    deadline_.async_wait([this, self = shared_from_this()](const ErrorCode& cancelled) {
      if (!cancelled) close();
    });
  }

  void close() {
    cancel_.request_stop();
    deadline_.cancel();
    ErrorCode ignored;
    socket_.close(ignored);
    server_.connections.erase(shared_from_this());
  }

  Parts& server_;
  Protocol::socket socket_;
  asio::steady_timer deadline_;
  std::stop_source cancel_;
  std::string input_;
  char unexpected_byte_ = 0;
  std::deque<std::string> output_;  // The first is being written.
  bool awaits_close_ = false;
  bool concluded_ = false;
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
    const auto connection = std::make_shared<Connection>(*this, std::move(socket));
    connections.insert(connection);
    if (!admitted) {
      connection->refuse(EACCES, "permission denied; only the store's owner and root may do this");
    } else if (connections.size() > kMaxConnections) {
      connection->refuse(EAGAIN, "too many commands are using the store; try again later");
    } else {
      connection->read_request();
    }
    accept();
  });
}

Server::Server(const std::string& store_path, Filesystem& filesystem, OperationTable operations,
               std::string activity)
    : parts_(new Parts{filesystem, std::move(operations), std::move(activity),
                       Descriptor(open(store_path.c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC))}) {
  try {
    parts_->listen();
  } catch (const boost::system::system_error& error) {
    remove_socket();
    throw Error::io(error.code().value(), "cannot make the control socket in " + store_path);
  }
  parts_->accept();
  parts_->thread = std::jthread([this] { parts_->context.run(); });
}

Server::~Server() {
  stop_operations();
  remove_socket();
  finish(Error::refused(EIO, "the store was not closed properly"));
}

void Server::stop_operations() {
  parts_->calls.stop();
}

void Server::remove_socket() {
  if (std::exchange(parts_->has_socket_file, false)) unlink(socket_path(parts_->folder).c_str());
}

void Server::finish(const std::optional<Error>& failure) {
  if (!parts_->thread.joinable()) return;
  const std::string outcome =
      failure ? encode_error(*failure) : encode_message({{"reply", Json::object()}});
  asio::post(parts_->context, [&] {
    parts_->acceptor.close();
    for (const auto& connection : std::exchange(parts_->connections, {})) {
      connection->on_server_end(outcome);
    }
  });
  parts_->thread.join();
}

}  // namespace dictfs::fs::control
