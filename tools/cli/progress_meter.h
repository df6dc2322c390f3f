#pragma once

#include <chrono>
#include <mutex>
#include <string>

#include "base/progress.h"

namespace dictfs::tools {

// Shows progress, rate and time left on one line of standard error, if that is a terminal and the
// work lasts. From its construction on, Ctrl-C cancels the work through the callback. Thread-safe.
class ProgressMeter {
 public:
  ProgressMeter();
  ~ProgressMeter() { clear(); }

  // Valid for as long as the meter lives.
  ProgressCallback callback() {
    return [this](const Progress& progress) { update(progress); };
  }
  // Removes the line. Call it before printing anything.
  void clear();

 private:
  using Clock = std::chrono::steady_clock;
  void update(const Progress& progress);

  const bool enabled_;
  std::mutex mutex_;
  bool visible_ = false;
  Clock::time_point next_drawing_;
  std::string phase_;
  Clock::time_point phase_start_;
  uint64_t done_at_phase_start_ = 0;
};

}  // namespace dictfs::tools
