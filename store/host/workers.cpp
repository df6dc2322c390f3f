#include "store/host/workers.h"

#include <sys/resource.h>

#include <atomic>
#include <condition_variable>
#include <latch>
#include <utility>

#include <boost/asio/post.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/thread_pool.hpp>

#include "base/mutex.h"

namespace dictfs::store {
namespace {

constexpr int kLowerNiceness = 5;

// Shared with helpers that may start after the loop has ended; they then find nothing to claim.
class ParallelLoop {
 public:
  ParallelLoop(size_t count, const std::function<void(size_t)>& body)
      : count_(count), body_(body) {}

  void work() {
    for (size_t index = next_++; index < count_; index = next_++) {
      std::exception_ptr error;
      try {
        if (!failed_) body_(index);
      } catch (...) {
        failed_ = true;
        error = std::current_exception();
      }
      const Lock lock(mutex_);
      if (!error_) error_ = std::move(error);
      if (++finished_ == count_) all_finished_.notify_all();
    }
  }

  void wait() {
    Lock lock(mutex_);
    while (finished_ < count_) lock.wait(all_finished_);
    if (error_) std::rethrow_exception(std::exchange(error_, nullptr));
  }

 private:
  const size_t count_;
  const std::function<void(size_t)>& body_;
  std::atomic<size_t> next_ = 0;
  std::atomic<bool> failed_ = false;
  Mutex mutex_;
  std::condition_variable all_finished_;
  size_t finished_ GUARDED_BY(mutex_) = 0;
  std::exception_ptr error_ GUARDED_BY(mutex_);
};

}  // namespace

struct WorkerPool::Threads : boost::asio::thread_pool {
  using thread_pool::thread_pool;
};

WorkerPool::WorkerPool(size_t thread_count) : thread_count_(thread_count) {
  if (thread_count > 0) threads_ = std::make_unique<Threads>(thread_count);
}

WorkerPool::~WorkerPool() {
  join();
}

void WorkerPool::join() {
  if (threads_) threads_->join();
}

void WorkerPool::post(std::function<void()> task) {
  if (threads_) {
    boost::asio::post(threads_->get_executor(), std::move(task));
  } else {
    task();
  }
}

void WorkerPool::lower_priority() {
  // Each thread takes one of these tasks, as none ends before all have begun.
  const auto all_begun = std::make_shared<std::latch>(thread_count_);
  for (size_t i = 0; i < thread_count_; ++i) {
    post([all_begun] {
      // On Linux this is the thread's alone.
      setpriority(PRIO_PROCESS, 0, getpriority(PRIO_PROCESS, 0) + kLowerNiceness);
      all_begun->arrive_and_wait();
    });
  }
}

void WorkerPool::for_each(size_t count, const std::function<void(size_t)>& body, Pace pace) {
  const auto loop = std::make_shared<ParallelLoop>(count, body);
  const size_t width = pace == Pace::easy && thread_count_ > 1 ? thread_count_ - 1 : thread_count_;
  for (size_t helper = 1; helper < std::min(count, width); ++helper) {
    post([loop] { loop->work(); });
  }
  loop->work();
  loop->wait();
}

struct PeriodicTask::Loop {
  Loop(std::chrono::milliseconds pause_between, std::function<void()> body)
      : pause(pause_between), task(std::move(body)) {}

  void schedule() {
    timer.expires_after(pause);
    timer.async_wait([this](const boost::system::error_code& /*cancelled*/) {
      if (stopping) return;
      woken = false;
      task();
      schedule();
    });
  }

  void end_pause() {
    boost::asio::post(thread, [this] { timer.cancel(); });
  }

  std::chrono::milliseconds pause;
  std::function<void()> task;
  std::atomic<bool> stopping = false;
  std::atomic<bool> woken = false;
  boost::asio::thread_pool thread{1};
  boost::asio::steady_timer timer{thread};  // Touched by `thread` alone.
};

PeriodicTask::PeriodicTask(std::chrono::milliseconds pause, std::function<void()> task)
    : loop_(std::make_unique<Loop>(pause, std::move(task))) {
  boost::asio::post(loop_->thread, [loop = loop_.get()] { loop->schedule(); });
}

PeriodicTask::~PeriodicTask() {
  loop_->stopping = true;
  loop_->end_pause();
  loop_->thread.join();
}

void PeriodicTask::wake() {
  if (!loop_->woken.exchange(true)) loop_->end_pause();
}

}  // namespace dictfs::store
