#pragma once

#include <atomic>
#include <chrono>
#include <optional>

#include "store/upkeep/recompressor.h"

namespace dictfs::store {

// Does what the option background= asks for: recompresses the data that has not changed for a
// while, on one thread of low priority, and only while nobody is using the store.
class BackgroundRecompressor {
 public:
  BackgroundRecompressor(const UpkeepParts& parts, Recompressor& recompressor)
      : parts_(parts), recompressor_(recompressor) {}
  ~BackgroundRecompressor() { stop(); }

  // Neither may run beside the other.
  void start();
  void stop();
  // Makes the work pause. Thread-safe, and cheap enough for every request.
  void note_use() {
    if (!is_used_.load(std::memory_order_relaxed)) is_used_.store(true, std::memory_order_relaxed);
  }

 private:
  using Clock = std::chrono::steady_clock;

  void tick();
  void age_runs();
  bool is_idle();
  void give_way();

  const UpkeepParts& parts_;
  Recompressor& recompressor_;
  std::atomic<bool> stopping_ = false;
  std::atomic<bool> is_used_ = false;

  // For the timer alone.
  bool has_low_priority_ = false;
  Clock::time_point last_use_ = Clock::now();
  // Runs are numbered in the order of their writing, so those below a mark are as old as it is.
  RunId marked_run_ = RunId::none;
  Clock::time_point marked_at_;
  RunId cold_below_ = RunId::none;
  codecs::Mode mode_ = codecs::Mode::off;
  std::optional<RunId> done_below_;  // In that mode.

  std::optional<PeriodicTask> timer_;
};

}  // namespace dictfs::store
