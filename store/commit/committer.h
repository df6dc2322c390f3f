#pragma once

#include <atomic>
#include <optional>
#include <string>
#include <vector>

#include "base/progress.h"
#include "store/commit/metadata_log.h"
#include "store/commit/syncer.h"

namespace dictfs::store {

// Moves rows on from the journal: first into the metadata log, then into the database. That frees
// their memory and their slots. A sync never waits for any of this. Thread-safe; call it without
// the metadata lock.
class Committer {
 public:
  // `stamp` is that of the last commit in the log, which may be ahead of the database.
  Committer(Directory& directory, const SegmentTarget& target, Metadata& metadata, Syncer& syncer,
            const Stamp& stamp);

  // Makes all finished changes durable, through the journal alone unless that is full.
  void sync();
  // Makes them durable and moves them on. If only the journal has room, they stay there.
  void commit();
  // The same, and returns the stamp of a commit that holds just the rows that `at_cut` saw. Throws
  // ENOSPC if the disk has no room for one.
  Stamp commit_observed(const Syncer::CutObserver& at_cut);
  // Whether a commit would have anything to do.
  bool has_pending() const;
  // Whether the last commit found no room in the log or the database.
  bool is_stuck() const { return is_stuck_; }
  uint64_t log_bytes() const { return log_bytes_; }

  // Whether the commits in the log outweigh its checkpoint by more than `floor_bytes`.
  bool is_checkpoint_due(uint64_t floor_bytes);

  // These two copy all rows, in steps between which commits go on. False if the disk has no room.

  // Writes a checkpoint, and removes all of the log before it.
  bool checkpoint(const ProgressCallback& progress);
  // Replaces the database with a tightly packed copy.
  bool rewrite_database(const ProgressCallback& progress);

  // The next three are for a scrub. Commits go on meanwhile.

  struct LogVerdict {
    std::vector<std::string> mended;   // A sentence for each segment that parity has healed.
    std::optional<std::string> fault;  // What only a checkpoint can heal.
    bool is_whole = true;              // Whether all its frames can be read.
  };
  LogVerdict scrub_log(const ProgressCallback& progress);
  // What is wrong with the database, if anything.
  std::optional<std::string> scrub_database(const ProgressCallback& progress);
  // Replaces the database with one made from the log. False if the disk has no room.
  bool restore_database(const ProgressCallback& progress);

  // Has the log and the database own the blocks that their next commits need, if the disk has room.
  void keep_headroom();
  // After the last commit: gives that back, and seals the log.
  void finish();
  // The log's copy of a row that never changes. Reads all of the log.
  std::optional<Bytes> find_in_log(const Key& key);

 private:
  struct Pending {
    Syncer::Frozen frozen;
    std::optional<Stamp> logged;
  };

  void commit_locked(bool even_if_unchanged, const Syncer::CutObserver& at_cut = {})
      REQUIRES(mutex_);
  bool write_pending() REQUIRES(mutex_);
  void let_commits_pass() const;
  bool copy_to_log(const ProgressCallback& progress) REQUIRES(copy_mutex_);
  bool copy_database(const ProgressCallback& progress) REQUIRES(copy_mutex_);
  bool rebuild_database(const ProgressCallback& progress) REQUIRES(copy_mutex_);
  // Runs one of the two above.
  bool replace_database(FunctionRef<bool()> copy) REQUIRES(copy_mutex_);
  // Returns the old database. Closing that frees its file, which takes a while.
  std::unique_ptr<Database> install(DatabaseBuilder& builder) REQUIRES(mutex_);

  Directory& directory_;
  const SegmentTarget target_;
  Metadata& metadata_;
  Syncer& syncer_;
  std::atomic<bool> is_stuck_ = false;
  std::atomic<uint64_t> log_bytes_;
  std::atomic<size_t> waiting_commits_ = 0;

  Mutex copy_mutex_;  // One copy at a time.
  Mutex mutex_;       // Also guards the frozen layer, and changes to the database.
  MetadataLog log_ GUARDED_BY(mutex_);
  Stamp stamp_ GUARDED_BY(mutex_);
  std::optional<Pending> pending_ GUARDED_BY(mutex_);  // Set while there is a frozen layer.
  // During a rewrite, the changes to rows that it has copied already.
  std::optional<ChangeSet> missed_ GUARDED_BY(mutex_);
  bool misses_all_ GUARDED_BY(mutex_) = false;  // It copies from the log, and not by a walk.
};

}  // namespace dictfs::store
