#include "fs/fuse/request_loop.h"

#include <fcntl.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>

#include <cerrno>
#include <chrono>
#include <cstdlib>
#include <thread>
#include <vector>

#include "fs/fuse/request.h"

namespace dictfs::fs::fuse {
namespace {

// More than the kernel's background requests, so that blocked writers leave threads for the rest.
constexpr size_t kThreadCount = 24;
// A request is usually followed by another, and waking a sleeping core can cost more than serving
// one, above all in a virtual machine. So one thread keeps looking for this long before it sleeps.
constexpr auto kLinger = std::chrono::microseconds(100);
// Where the cores are busy, none needs waking, and a thread that yields keeps requests waiting for
// a whole time slice. After that has happened, nobody lingers for many times as long.
constexpr auto kCoreWasWanted = std::chrono::microseconds(500);
constexpr int kRestFactor = 200;
constexpr auto kLongestRest = std::chrono::seconds(1);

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
  check(watch_device(EPOLL_CTL_ADD, true));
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
  // A thread that is being joined may still add another.
  do {
    threads.clear();
    const std::lock_guard lock(added_mutex_);
    threads.swap(added_threads_);
  } while (!threads.empty());
}

void RequestLoop::add_thread() {
  const std::lock_guard lock(added_mutex_);
  added_threads_.emplace_back([this] { serve(); });
}

void RequestLoop::stop() {
  stopping_ = true;
  eventfd_write(stop_event_.get(), 1);
}

void RequestLoop::sleep_until_request() {
  epoll_event event{};
  epoll_wait(epoll_.get(), &event, 1, -1);
}

bool RequestLoop::watch_device(int operation, bool wake_sleepers) {
  epoll_event on_request{.events = wake_sleepers ? EPOLLIN | EPOLLET : 0U};
  return epoll_ctl(epoll_.get(), operation, fuse_session_fd(session_), &on_request) == 0;
}

int RequestLoop::linger(fuse_buf& buffer) {
  if (lingering_.exchange(true)) return -EAGAIN;
  const auto start = Clock::now();
  if (start < next_linger_) {
    lingering_ = false;
    return -EAGAIN;
  }
  int result = -EAGAIN;
  watch_device(EPOLL_CTL_MOD, false);
  while (result == -EAGAIN && Clock::now() < start + kLinger) {
    std::this_thread::yield();
    result = fuse_session_receive_buf(session_, &buffer);
  }
  if (const auto taken = Clock::now() - start; taken > kCoreWasWanted) {
    next_linger_ = start + std::min<Clock::duration>(kRestFactor * taken, kLongestRest);
  }
  // This also wakes a sleeper for any request that has come in meanwhile.
  const bool watched = watch_device(EPOLL_CTL_MOD, true);
  DICTFS_ASSERT(watched);
  lingering_ = false;
  return result;
}

void RequestLoop::serve() {
  RequestBuffer buffer;
  for (int result = 0; !stopping_;) {
    const bool has_served = result > 0;
    result = fuse_session_receive_buf(session_, &buffer);
    if (result == -EAGAIN && has_served) result = linger(buffer);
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
