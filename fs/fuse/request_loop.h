#pragma once

#include <atomic>
#include <chrono>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

#include "base/descriptor.h"

struct fuse_buf;
struct fuse_session;

namespace dictfs::fs::fuse {

// Serves a session's requests on a set of threads. libfuse's own loop wakes its threads in
// turn, each with cold caches, and cannot be stopped from another thread.
class RequestLoop {
 public:
  explicit RequestLoop(fuse_session* session);

  // Returns once the filesystem is unmounted or stop() is called, and all handlers have ended.
  void run(const std::function<void()>& on_ending);
  // Thread-safe.
  void stop();
  // For a handler that is about to wait for other requests. The thread stays. Thread-safe.
  void add_thread();

 private:
  using Clock = std::chrono::steady_clock;

  void serve();
  bool watch_device(int operation, bool wake_sleepers);
  int linger(fuse_buf& buffer);
  void sleep_until_request();

  fuse_session* session_;
  Descriptor epoll_;
  Descriptor stop_event_;
  std::atomic<bool> stopping_ = false;
  std::atomic<bool> lingering_ = false;
  Clock::time_point next_linger_;  // For the thread that has set lingering_.
  std::mutex added_mutex_;
  std::vector<std::jthread> added_threads_;
};

}  // namespace dictfs::fs::fuse
