#pragma once

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <functional>
#include <list>
#include <mutex>
#include <thread>

#include "fs/fuse/wire.h"

struct fuse_session;

namespace dictfs::fs::fuse {

// Serves a session's requests with as few threads as they need. libfuse's own loop wakes its
// threads in turn, each with cold caches, and cannot be stopped from another thread.
//
// While requests come one at a time, one thread serves them. When the mount is *crowded*, a
// thread that takes a request calls another to wait for the next. The thread in run() looks every
// 2 ms for a request that is held up behind another.
class RequestLoop {
 public:
  explicit RequestLoop(fuse_session* session);

  // Returns once the filesystem is unmounted or stop() is called, and all handlers have ended.
  void run(const std::function<void()>& on_ending);

  // The rest is thread-safe.

  // Requests are served for as long as a handler is waiting for them.
  void stop();
  // Writes a reply or notification as writev() would.
  ssize_t send(Message message);
  // Calls `wait`, which waits for other requests, with a thread to take the place of this one.
  // Does nothing, and returns false, if too many are waiting or after stop().
  bool wait_for_requests(const std::function<void()>& wait);

  // Of the request that the calling thread is handling.
  static const RequestSummary& current_request();

 private:
  using Clock = std::chrono::steady_clock;
  using Lock = std::unique_lock<std::mutex>;
  struct Server {
    bool is_reading = false;
    std::jthread thread;
  };

  // These need mutex_.
  bool is_crowded(Clock::time_point now) const { return waiters_ > 0 || now < crowded_until_; }
  void note_crowd(Clock::time_point now);
  void call_reader();
  void halt();
  void begin_request(const RequestSummary& request);
  void watch(Lock& lock);
  void look_for_backlog(Clock::time_point now);
  void end_servers(Lock& lock);

  void serve(Server& self);
  void note_answer();
  void poll_for_request() const;

  fuse_session* session_;
  const int device_;
  std::atomic<size_t> unanswered_ = 0;

  std::mutex mutex_;  // Guards all below.
  std::condition_variable wake_watcher_;
  std::condition_variable wake_parked_;
  std::list<Server> servers_;
  // Each server that has not ended is counted in one of these three.
  size_t readers_ = 0;
  size_t busy_ = 0;
  size_t parked_ = 0;
  size_t calls_ = 0;  // Parked servers that have been called, and so count as readers.
  size_t waiters_ = 0;
  bool stop_wanted_ = false;
  bool stopping_ = false;
  bool is_watching_ = false;
  bool saw_overlap_ = false;
  size_t recent_requests_ = 0;  // Since the last look.
  pid_t last_caller_ = 0;
  Clock::time_point crowded_until_;
};

}  // namespace dictfs::fs::fuse
