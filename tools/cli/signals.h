// SIGINT, SIGTERM and SIGHUP as a request to stop at the next safe point.
#pragma once

#include <functional>
#include <thread>

#include "base/descriptor.h"

namespace dictfs::tools {

// From now on those signals only set a flag. A second Ctrl-C ends the process, which a store
// survives as it does any crash.
void catch_stop_signals();
bool stop_requested();
// Throws Error::refused(ECANCELED) if a stop was requested.
void throw_if_stop_requested();

// Calls `on_stop` once, on a thread of its own, if a stop is or has been requested while this
// lives. No number of signals ends the process from now on, as it has others' data to commit.
class StopWatcher {
 public:
  explicit StopWatcher(std::function<void()> on_stop);
  ~StopWatcher();

 private:
  Descriptor dismissal_;
  std::jthread thread_;
};

}  // namespace dictfs::tools
