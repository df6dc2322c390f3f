#pragma once

#include "base/progress.h"
#include "store/remote/publisher.h"
#include "store/remote/status.h"

namespace dictfs::store::remote {

// Decides when to upload, publish, evict and collect, and holds writers to the local size. In a
// store that is open read-only it only reports. Thread-safe.
class Replicator {
 public:
  Replicator(const UpkeepParts& parts, Directory& directory, TieredSegments& segments);
  ~Replicator();

  void start();
  // For closing a store: ends the timers, and after the last commit publishes that. Together they
  // take no longer than the lag may be, and only warn if the bucket stays behind.
  void stop();
  void finish();

  // Throws EROFS if another writer has taken over.
  void require_writer() const;
  // Before a write, with no lock held. Waits while the folder is full and the bucket is taking its
  // segments, and throws ENOSPC if it is full and the bucket is not.
  void admit_write();
  // Returns once the bucket holds all that was written before the call, or throws the reason.
  void sync(const ProgressCallback& progress);
  Status status();

  // The newest manifest that is this folder's.
  std::pair<uint64_t, Manifest> newest();
  // Has the next manifest name no rows, pages or indexes that are in the bucket now.
  void distrust_metadata();
  TieredSegments& segments() { return segments_; }
  Vault& vault() { return vault_; }

 private:
  using Clock = std::chrono::steady_clock;

  // Whether the bucket holds this folder's state. One that does not answer is taken to.
  enum class Standing { unasked, held, lost };

  uint64_t local_bytes() const;
  uint64_t budget_bytes() const;
  bool is_over_budget() const;
  bool has_last_commit() const;
  bool evict_one();
  void evict_to_budget();
  void await_room(bool holds_up_sealing);
  void watch();
  void upload_sealed();
  bool is_pressed() const;
  void publish_if_due();
  void attempt(bool publishes);
  void publish() REQUIRES(ledger_mutex_);
  void collect() REQUIRES(ledger_mutex_);
  void save() REQUIRES(ledger_mutex_);
  void note_outcome(const std::optional<Error>& failure) REQUIRES(ledger_mutex_);

  const UpkeepParts& parts_;
  Directory& directory_;
  TieredSegments& segments_;
  const Settings& settings_;
  Vault vault_;
  Uploader uploader_;
  std::atomic<bool> is_replaced_ = false;
  std::atomic<bool> is_running_ = false;
  std::atomic<bool> is_cutting_ = false;  // Writes wait, so that the buffer empties.
  std::atomic<bool> may_upload_ = false;  // The bucket was ours, and answered, when last asked.
  std::atomic<Standing> standing_ = Standing::unasked;
  std::atomic<size_t> uploads_ = 0;
  std::atomic<size_t> room_waiters_ = 0;
  std::atomic<uint64_t> overhead_bytes_ = 0;  // In the folder, and not in data segments.
  std::atomic<SegmentId> published_below_ = SegmentId::none;
  SegmentId next_upload_ = SegmentId::none;  // For the watch timer alone.

  // One manifest, or one collection, at a time. It guards the next two, and the publisher.
  Mutex ledger_mutex_;
  Ledger ledger_;
  Chain chain_;
  Clock::time_point next_collection_ GUARDED_BY(ledger_mutex_);

  Mutex mutex_;
  std::condition_variable changed_;
  Status status_ GUARDED_BY(mutex_);
  std::optional<Error> failure_ GUARDED_BY(mutex_);
  Clock::time_point failing_since_ GUARDED_BY(mutex_);
  bool has_refused_ GUARDED_BY(mutex_) = false;                 // A write, since the last success.
  std::optional<uint64_t> published_count_ GUARDED_BY(mutex_);  // Of changes.
  // Since when there have been changes that the bucket lacks.
  std::optional<Clock::time_point> behind_since_ GUARDED_BY(mutex_);
  Clock::time_point attempted_at_ GUARDED_BY(mutex_);
  uint64_t syncs_asked_ GUARDED_BY(mutex_) = 0;
  uint64_t syncs_tried_ GUARDED_BY(mutex_) = 0;
  uint64_t syncs_done_ GUARDED_BY(mutex_) = 0;

  WorkerPool workers_;
  Publisher publisher_;
  std::optional<PeriodicTask> watch_timer_;
  std::optional<PeriodicTask> publish_timer_;
};

}  // namespace dictfs::store::remote
