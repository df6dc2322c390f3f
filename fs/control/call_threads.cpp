#include "fs/control/call_threads.h"

namespace dictfs::fs::control {

bool CallThreads::start(const std::stop_source& cancel, std::function<void()> work) {
  const std::lock_guard lock(mutex_);
  if (stopped_) return false;
  calls_.remove_if([](const Running& call) { return call.done.load(); });
  Running& call = calls_.emplace_back();
  call.cancel = cancel;
  call.thread = std::jthread([&call, work = std::move(work)] {
    work();
    call.done = true;
  });
  return true;
}

void CallThreads::stop() {
  const std::lock_guard one_at_a_time(stop_mutex_);
  std::list<Running> calls;  // Joins the threads as it goes.
  {
    const std::lock_guard lock(mutex_);
    stopped_ = true;
    calls.swap(calls_);
  }
  for (Running& call : calls) call.cancel.request_stop();
}

}  // namespace dictfs::fs::control
