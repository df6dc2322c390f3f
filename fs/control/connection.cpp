#include "fs/control/connection.h"

#include <sys/stat.h>

#include <boost/asio/post.hpp>
#include <boost/asio/read_until.hpp>
#include <boost/asio/write.hpp>
#include <filesystem>
#include <nlohmann/json.hpp>

#include "fs/control/protocol.h"
#include "fs/control/rendezvous.h"

namespace dictfs::fs::control {
namespace {

namespace asio = boost::asio;
using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;
using ErrorCode = boost::system::error_code;

constexpr size_t kMaxQueuedMessages = 256;
constexpr auto kProgressInterval = 50ms;
// For a client to send its request, and to take its reply.
constexpr auto kPatience = 30s;
constexpr auto kPatienceAtTheEnd = 1s;
constexpr const char* kClosing = "the store is being closed; try again";

}  // namespace

void Connection::serve() {
  close_after(kPatience);
  socket_.async_wait(Socket::wait_read, [this, self = shared_from_this()](const ErrorCode& error) {
    char first = 0;
    auto proof = error ? std::nullopt : receive_with_descriptor(socket_.native_handle(), first);
    if (!proof) return close();
    if (first == kStreamMark && *proof && !stream_) {
      stream_ = std::move(*proof);
      return serve();
    }
    const std::string key = folder_key(*proof);
    if (!key.empty() && key == folder_key(server_.folder)) reaches_store_ = true;
    input_ = first;
    read_request();
  });
}

void Connection::read_request() {
  asio::async_read_until(socket_, asio::dynamic_buffer(input_, kMaxRequestBytes), '\n',
                         [this, self = shared_from_this()](const ErrorCode& error, size_t length) {
                           if (error == asio::error::not_found)
                             return refuse(EMSGSIZE, "the request is too long");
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

void Connection::refuse(int code, const std::string& message) {
  conclude(encode_error(Error::refused(code, message)));
}

void Connection::on_server_end(const std::string& outcome) {
  if (awaits_close_) conclude(outcome);
  refuse(ESHUTDOWN, kClosing);
  close_after(kPatienceAtTheEnd);
}

Json Connection::status() const {
  const Purpose& purpose = server_.purpose;
  std::error_code ignored;
  const std::string store_path = std::filesystem::read_symlink(
      "/proc/self/fd/" + std::to_string(server_.folder.get()), ignored);
  return {{"pid", getpid()},
          {"activity", purpose.activity},
          {"closing", server_.calls.stopped()},
          {"writable", server_.is_writer},
          {"store_path", store_path},
          {"store_key", folder_key(server_.folder)},
          {"mount_device", purpose.is_mounted && purpose.is_mounted() ? purpose.mount_device : ""}};
}

void Connection::dispatch(Json message) {
  const auto name = message.at("operation").get<std::string>();
  if (name == kStatusOperation) return conclude(encode_message({{"reply", status()}}));
  watch_for_hangup();
  if (name == kAwaitCloseOperation) {
    awaits_close_ = true;
    return send(encode_message({{"notice", {{"pid", getpid()}}}}));
  }
  // A container may share the network namespace and the user, and yet have no right to the store.
  if (!reaches_store_ && name != kSyncOperation) return refuse(EACCES, kOnlyOwnerAndRoot);
  const Operation& operation = find_operation(server_.operations, name);
  const bool started = server_.calls.start(
      cancel_, [self = shared_from_this(), &operation, request = std::move(message["request"])] {
        self->run_call(operation, request);
      });
  if (!started) refuse(ESHUTDOWN, kClosing);
}

void Connection::watch_for_hangup() {
  socket_.async_read_some(asio::buffer(&unexpected_byte_, 1),
                          [this, self = shared_from_this()](const ErrorCode&, size_t) {
                            cancel_.request_stop();
                            if (awaits_close_) refuse(ECANCELED, "no longer waiting");
                          });
}

void Connection::run_call(const Operation& operation, const Json& request) {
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
    struct stat folder {};
    const bool is_own = fstat(server_.folder.get(), &folder) == 0 && folder.st_uid == geteuid();
    const Call call{server_.filesystem, request, progress, cancel_.get_token(), notify, is_own,
                    stream_.get()};
    last_line = encode_message({{"reply", operation.run(call)}});
  } catch (const Error& error) {
    last_line = encode_error(error);
  } catch (const std::exception& error) {
    last_line = encode_error(Error::refused(EINVAL, error.what()));
  }
  post(std::move(last_line), &Connection::conclude);
}

void Connection::send_if_idle(std::string line) {
  if (output_.empty()) send(std::move(line));
}

void Connection::send(std::string line) {
  if (concluded_ || !socket_.is_open()) return;
  if (output_.size() == kMaxQueuedMessages) return close();
  output_.push_back(std::move(line));
  if (output_.size() == 1) write_next();
}

void Connection::conclude(std::string line) {
  if (concluded_ || !socket_.is_open()) return;
  close_after(kPatience);
  send(std::move(line));
  concluded_ = true;
}

void Connection::write_next() {
  asio::async_write(socket_, asio::buffer(output_.front()),
                    [this, self = shared_from_this()](const ErrorCode& error, size_t) {
                      output_.pop_front();
                      if (error || (concluded_ && output_.empty())) return close();
                      if (!output_.empty()) write_next();
                    });
}

void Connection::close_after(std::chrono::seconds delay) {
  deadline_.expires_after(delay);
  deadline_.async_wait([this, self = shared_from_this()](const ErrorCode& cancelled) {
    if (!cancelled) close();
  });
}

void Connection::close() {
  cancel_.request_stop();
  deadline_.cancel();
  ErrorCode ignored;
  socket_.close(ignored);
  server_.connections.erase(shared_from_this());
}

}  // namespace dictfs::fs::control
