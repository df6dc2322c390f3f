#include "tools/access/relay.h"

#include <poll.h>
#include <sys/socket.h>

#include <array>
#include <cerrno>
#include <csignal>
#include <nlohmann/json.hpp>
#include <thread>

#include "base/descriptor.h"
#include "base/error.h"
#include "base/function_ref.h"

namespace dictfs::tools {
namespace {

constexpr size_t kBufferBytes = 256 * kKiB;

// False, with errno set, on failure.
bool write_all(int fd, ByteView bytes) {
  while (!bytes.empty()) {
    const ssize_t count = write(fd, bytes.data(), bytes.size());
    if (count >= 0) {
      bytes = bytes.subspan(count);
    } else if (errno != EAGAIN && errno != EINTR) {
      return false;
    } else {
      pollfd ready{.fd = fd, .events = POLLOUT};
      poll(&ready, 1, -1);
    }
  }
  return true;
}

// Runs pump(socket) beside the operation. Its error comes first, as the operation's only follows
// from it.
Json run_beside(const Target& target, std::string_view name, const Json& request,
                FunctionRef<void(int)> pump) {
  std::signal(SIGPIPE, SIG_IGN);
  std::array<int, 2> ends{};
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0) {
    throw Error::io(errno, "cannot make a socket");
  }
  const Descriptor near(ends[0]);
  const Descriptor far(ends[1]);
  std::exception_ptr pump_error;
  std::jthread thread([&] {
    try {
      pump(near.get());
    } catch (const std::exception&) {
      pump_error = std::current_exception();
    }
    shutdown(near.get(), SHUT_RDWR);
  });
  Json reply;
  std::exception_ptr error;
  try {
    reply = run_operation(target, name, request, far.get());
  } catch (const std::exception&) {
    error = std::current_exception();
  }
  shutdown(far.get(), SHUT_RDWR);
  thread.join();
  if (pump_error || error) std::rethrow_exception(pump_error ? pump_error : error);
  return reply;
}

}  // namespace

size_t read_input(MutableBytes out) {
  while (true) {
    if (const ssize_t count = read(STDIN_FILENO, out.data(), out.size()); count >= 0) return count;
    if (errno != EAGAIN && errno != EINTR) throw Error::io(errno, "cannot read the stream");
    pollfd ready{.fd = STDIN_FILENO, .events = POLLIN};
    poll(&ready, 1, -1);
  }
}

Json run_to_output(const Target& target, std::string_view name, const Json& request) {
  return run_beside(target, name, request, [](int socket) {
    Bytes buffer(kBufferBytes);
    while (const ssize_t count = TEMP_FAILURE_RETRY(read(socket, buffer.data(), buffer.size()))) {
      if (count < 0 || !write_all(STDOUT_FILENO, ByteView(buffer).first(count))) {
        throw Error::io(errno, "cannot write the stream");
      }
    }
  });
}

Json run_from_input(const Target& target, std::string_view name, const Json& request,
                    ByteView first) {
  return run_beside(target, name, request, [first](int socket) {
    Bytes buffer(kBufferBytes);
    // The socket fails, or hangs up, when the operation has ended.
    for (ByteView next = first; !next.empty() && write_all(socket, next);) {
      std::array<pollfd, 2> events{{{STDIN_FILENO, POLLIN}, {socket, POLLIN}}};
      TEMP_FAILURE_RETRY(poll(events.data(), events.size(), -1));
      if (events[1].revents != 0) return;
      next = ByteView(buffer).first(read_input(buffer));
    }
  });
}

}  // namespace dictfs::tools
