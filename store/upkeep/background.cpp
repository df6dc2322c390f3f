#include "store/upkeep/background.h"

#include <sys/resource.h>

#include <cerrno>
#include <thread>
#include <utility>

#include "base/log.h"

namespace dictfs::store {
namespace {

using namespace std::chrono_literals;

constexpr auto kIdleTick = 500ms;
constexpr auto kQuietBeforeWork = 2s;
constexpr auto kPausedTick = 50ms;
// A pass that has been paused for this long gives its memory back, and with it its current window.
constexpr auto kMaxBackgroundPause = 60s;
// Any lower, and a busy machine could starve the thread while it holds a lock.
constexpr int kBackgroundNiceness = 10;

}  // namespace

void BackgroundRecompressor::start() {
  marked_run_ = MetadataReader(parts_.metadata).superblock().next_run;
  marked_at_ = Clock::now();
  timer_.emplace(kIdleTick, [this] { tick(); });
}

void BackgroundRecompressor::stop() {
  stopping_ = true;
  timer_.reset();
}

bool BackgroundRecompressor::is_idle() {
  if (is_used_.load(std::memory_order_relaxed)) {
    is_used_ = false;
    last_use_ = Clock::now();
  }
  return Clock::now() - last_use_ >= kQuietBeforeWork;
}

void BackgroundRecompressor::give_way() {
  const Clock::time_point deadline = Clock::now() + kMaxBackgroundPause;
  while (!stopping_ && !recompressor_.is_wanted() && parts_.options.background.get() == mode_ &&
         Clock::now() < deadline) {
    if (is_idle()) return;
    std::this_thread::sleep_for(kPausedTick);
  }
  throw Error::refused(ECANCELED);
}

void BackgroundRecompressor::age_runs() {
  if (Clock::now() - marked_at_ < parts_.options.background_after.get()) return;
  cold_below_ = marked_run_;
  marked_run_ = MetadataReader(parts_.metadata).superblock().next_run;
  marked_at_ = Clock::now();
}

void BackgroundRecompressor::tick() {
  if (!std::exchange(has_low_priority_, true)) {
    // On Linux this is the thread's alone, and its priority at the disk follows.
    setpriority(PRIO_PROCESS, 0, getpriority(PRIO_PROCESS, 0) + kBackgroundNiceness);
  }
  const codecs::Mode wanted = parts_.options.background;
  if (std::exchange(mode_, wanted) != wanted) done_below_.reset();
  if (mode_ == codecs::Mode::off) return;
  try {
    age_runs();
    if (!is_idle() || done_below_ == cold_below_ || !parts_.health.writable()) return;
    // What earlier mounts wrote has no mark, but its files have times.
    Timestamp changed_before = Timestamp::now();
    changed_before.seconds -= parts_.options.background_after.get().count();
    recompressor_.run_on_cold_data({mode_, cold_below_, changed_before}, [this] { give_way(); });
  } catch (const Error& error) {
    if (error.code() == ECANCELED) return;
    // The next try comes when more data has grown cold.
    log_warning("cannot recompress in the background now: {}", error.what());
  }
  done_below_ = cold_below_;
}

}  // namespace dictfs::store
