#pragma once

#include <atomic>
#include <functional>
#include <list>
#include <mutex>
#include <stop_token>
#include <thread>

namespace dictfs::fs::control {

// A thread for each call in progress. Thread-safe.
class CallThreads {
 public:
  // False once stop() has been called.
  bool start(const std::stop_source& cancel, std::function<void()> work);
  // Cancels the calls, and returns when all have ended, whichever thread calls it.
  void stop();
  bool stopped() const { return stopped_; }

 private:
  struct Running {
    std::stop_source cancel;
    std::atomic<bool> done = false;
    std::jthread thread;
  };

  std::mutex stop_mutex_;
  std::mutex mutex_;  // Guards calls_, and changes to stopped_.
  std::atomic<bool> stopped_ = false;
  std::list<Running> calls_;
};

}  // namespace dictfs::fs::control
