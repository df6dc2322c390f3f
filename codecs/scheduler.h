// How long work in this layer shares the machine.
#pragma once

#include <cstddef>
#include <functional>
#include <utility>

namespace dictfs::codecs {

struct Scheduler {
  using Body = std::function<void(size_t)>;

  // Does everything in the caller, without a break.
  static const Scheduler& plain() {
    static const Scheduler scheduler;
    return scheduler;
  }

  // Runs body(0) to body(count - 1), in any order and on any threads.
  std::function<void(size_t, const Body&)> for_each = [](size_t count, const Body& body) {
    for (size_t i = 0; i < count; ++i) body(i);
  };
  // Called often, from any of those threads and with no lock held. It may wait, or throw.
  std::function<void()> give_way = [] {};
};

// While it lasts, Compressor::plan() on this thread works through the scheduler, which must outlive
// the plan. The plan is the same with any.
class SchedulerScope {
 public:
  explicit SchedulerScope(const Scheduler& scheduler) : outer_(std::exchange(slot(), &scheduler)) {}
  SchedulerScope(const SchedulerScope&) = delete;
  SchedulerScope& operator=(const SchedulerScope&) = delete;
  ~SchedulerScope() { slot() = outer_; }

  static const Scheduler& current() { return *slot(); }

 private:
  static const Scheduler*& slot() {
    thread_local const Scheduler* scheduler = &Scheduler::plain();
    return scheduler;
  }

  const Scheduler* outer_;
};

}  // namespace dictfs::codecs
