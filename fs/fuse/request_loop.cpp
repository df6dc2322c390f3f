#include "fs/fuse/request_loop.h"

#include <fcntl.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>

#include <cerrno>
#include <cstdlib>
#include <thread>
#include <vector>

#include "fs/fuse/request.h"

namespace dictfs::fs::fuse {
namespace {

// More than the kernel's background requests, so that blocked writers leave threads for the rest.
constexpr size_t kThreadCount = 24;

// libfuse allocates the memory on first use.
struct RequestBuffer : fuse_buf {
  RequestBuffer() : fuse_buf{} {}
  RequestBuffer(const RequestBuffer&) = delete;
  RequestBuffer& operator=(const RequestBuffer&) = delete;
  ~RequestBuffer() { std::free(mem); }
};

void check(bool succeeded) {
  if (!succeeded) throw Error::io(errno, "cannot wait for FUSE requests");
}

}  // namespace

RequestLoop::RequestLoop(fuse_session* session)
    : session_(session),
      epoll_(epoll_create1(EPOLL_CLOEXEC)),
      stop_event_(eventfd(0, EFD_CLOEXEC)) {
  check(epoll_ && stop_event_);
  const int device = fuse_session_fd(session);
  check(fcntl(device, F_SETFL, fcntl(device, F_GETFL) | O_NONBLOCK) == 0);
  epoll_event on_request{.events = EPOLLIN | EPOLLET};
  check(epoll_ctl(epoll_.get(), EPOLL_CTL_ADD, device, &on_request) == 0);
  epoll_event on_stop{.events = EPOLLIN};
  check(epoll_ctl(epoll_.get(), EPOLL_CTL_ADD, stop_event_.get(), &on_stop) == 0);
}

void RequestLoop::run(const std::function<void()>& on_ending) {
  std::atomic_flag announced;
  const auto work = [&] {
    serve();
    if (!announced.test_and_set()) on_ending();
  };
  std::vector<std::jthread> threads;
  for (size_t i = 1; i < kThreadCount; ++i) threads.emplace_back(work);
  work();
}

void RequestLoop::stop() {
  stopping_ = true;
  eventfd_write(stop_event_.get(), 1);
}

void RequestLoop::sleep_until_request() {
  epoll_event event{};
  epoll_wait(epoll_.get(), &event, 1, -1);
}

void RequestLoop::serve() {
  RequestBuffer buffer;
  while (!stopping_) {
    const int result = fuse_session_receive_buf(session_, &buffer);
    if (result > 0) {
      fuse_session_process_buf(session_, &buffer);
    } else if (result == -EAGAIN) {
      sleep_until_request();
    } else if (result != -EINTR) {
      stop();
    }
  }
}

}  // namespace dictfs::fs::fuse
