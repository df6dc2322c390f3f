// The store's threads, on Boost.Asio.
#pragma once

#include <chrono>
#include <cstddef>
#include <functional>
#include <memory>

namespace dictfs::store {

// Work that nobody waits for goes at an easy pace: on one thread fewer, which leaves the program
// that is writing its core.
enum class Pace { full, easy };

class WorkerPool {
 public:
  // With no threads, every task runs in the caller, which makes a test repeatable.
  explicit WorkerPool(size_t thread_count);
  ~WorkerPool();

  size_t thread_count() const { return thread_count_; }
  // Lets threads that somebody is waiting for go first. Call it once, before any work.
  void lower_priority();
  // `task` must not throw.
  void post(std::function<void()> task);
  // Runs body(0) to body(count - 1) in the caller and in whichever workers are free, so a worker
  // may call it. After an exception it starts no more, and rethrows when all have ended.
  void for_each(size_t count, const std::function<void(size_t)>& body, Pace pace = Pace::full);
  // Finishes what was posted and ends the threads.
  void join();

 private:
  struct Threads;
  size_t thread_count_;
  std::unique_ptr<Threads> threads_;
};

// Runs a task again and again on a thread of its own, until destroyed.
class PeriodicTask {
 public:
  // `task` must not throw.
  PeriodicTask(std::chrono::milliseconds pause, std::function<void()> task);
  ~PeriodicTask();

  // Cuts the current pause short. Thread-safe.
  void wake();

 private:
  struct Loop;
  std::unique_ptr<Loop> loop_;
};

}  // namespace dictfs::store
