#pragma once

#include <atomic>
#include <chrono>
#include <mutex>
#include <optional>
#include <string>

#include "store/upkeep/compactor.h"

namespace dictfs::store {

// Decides when to commit and when to tidy up: on timers, on demand and at the end.
class Caretaker {
 public:
  Caretaker(const Committer::Parts& parts, Committer& committer, Compactor& compactor,
            std::chrono::seconds commit_interval);
  ~Caretaker() { stop(); }

  // Starts and stops the timers. Neither may run beside another call.
  void start();
  void stop();
  void request_checkpoint();

  // Gives back all space that can be had. Thread-safe.
  void compact(const ProgressCallback& progress);
  // Commits for the last time, after as much tidying as a moment allows. Throws only if the commit
  // fails.
  void finish();

 private:
  using Clock = std::chrono::steady_clock;

  // Tells for how long the metadata has not changed.
  class Quiet {
   public:
    bool has_lasted(const Metadata& metadata, Clock::duration length);

   private:
    uint64_t change_count_ = 0;
    Clock::time_point since_ = Clock::now();
  };

  void commit_if_due();
  void tidy_if_due();
  void tidy_up(const ProgressCallback& progress);
  void prune_dedup_index(const ProgressCallback& progress);
  void attempt(const char* what, const std::function<void()>& work);

  Committer::Parts parts_;
  Metadata& metadata_;
  Committer& committer_;
  Compactor& compactor_;
  const std::chrono::seconds commit_interval_;
  std::atomic<bool> stopping_ = false;
  std::atomic<bool> checkpoint_requested_ = false;
  std::mutex complaint_mutex_;
  std::string last_complaint_;

  // For the commit timer alone.
  Quiet commit_quiet_;
  std::optional<Clock::time_point> pending_since_;
  // For the tidying timer alone.
  Quiet tidy_quiet_;
  std::optional<uint64_t> tidied_at_change_;
  uint64_t peak_live_bytes_ = 0;  // Since the dedup index was last pruned.

  std::optional<PeriodicTask> commit_timer_;
  std::optional<PeriodicTask> tidy_timer_;
};

}  // namespace dictfs::store
