#pragma once

#include <atomic>
#include <chrono>
#include <optional>
#include <string>

#include "store/upkeep/background.h"
#include "store/upkeep/compactor.h"
#include "store/upkeep/recompressor.h"
#include "store/upkeep/snapshots.h"

namespace dictfs::store {

// Decides when to commit and when to tidy up: on timers, on demand and at the end.
class Maintenance {
 public:
  Maintenance(const UpkeepParts& parts, Compactor& compactor, Recompressor& recompressor,
              Snapshots& snapshots);
  ~Maintenance() { stop(); }

  // Starts and stops the timers. Neither may run beside another call.
  void start();
  void stop();
  void request_commit();
  // Somebody is using the store, so work in the background pauses. Thread-safe.
  void note_use() { background_.note_use(); }
  // One tick of the tidying timer, for a store whose timers are not running.
  void tidy_if_due();

  // Gives back all space that can be had. Thread-safe.
  void compact(const ProgressCallback& progress);
  // On a full disk: does all that may let a refused change in. Thread-safe.
  void reclaim_space();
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
  void tidy_up(const ProgressCallback& progress);
  void free_bases_if_due(bool quiet, const ProgressCallback& progress);
  bool free_dead_bases(const ProgressCallback& progress);
  void prune_hooks();
  void prune_dedup_index(const ProgressCallback& progress);
  void attempt(const char* what, const std::function<void()>& work);

  const UpkeepParts& parts_;
  Metadata& metadata_;
  Committer& committer_;
  Compactor& compactor_;
  Recompressor& recompressor_;
  Snapshots& snapshots_;
  BackgroundRecompressor background_;
  std::atomic<bool> stopping_ = false;
  std::atomic<bool> commit_requested_ = false;
  Mutex complaint_mutex_;
  std::string last_complaint_ GUARDED_BY(complaint_mutex_);

  // For the commit timer alone.
  Quiet commit_quiet_;
  std::optional<Clock::time_point> pending_since_;
  // For the tidying timer alone.
  Quiet tidy_quiet_;
  std::optional<uint64_t> tidied_at_change_;
  uint64_t peak_live_bytes_ = 0;  // Since the dedup index was last pruned.
  uint64_t kept_base_bytes_ = 0;  // In dead bases that the last pass has left.

  std::optional<PeriodicTask> commit_timer_;
  std::optional<PeriodicTask> tidy_timer_;
};

}  // namespace dictfs::store
