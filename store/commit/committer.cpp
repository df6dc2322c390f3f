#include "store/commit/committer.h"

#include <algorithm>
#include <cerrno>
#include <thread>

#include "store/host/layout.h"
#include "store/meta/database_builder.h"

namespace dictfs::store {
namespace {

constexpr size_t kCopyStepBytes = kMiB;
constexpr uint64_t kMinHeadroomBytes = 256 * kKiB;
constexpr uint64_t kMaxHeadroomBytes = 32 * kMiB;

// False for a store that was opened read-only; throws for one that has failed. In this order, a
// failure on another thread cannot pass for the first, and so for a commit that was not needed.
bool may_commit(const Health& health) {
  if (health.writable()) return true;
  health.require_sound();
  return false;
}

// A copy that would fill the disk is not begun.
bool has_room_for(Directory& directory, uint64_t bytes) {
  return directory.space().free_bytes >= bytes + kMiB;
}

}  // namespace

Committer::Committer(Directory& directory, const SegmentTarget& target, Metadata& metadata,
                     Syncer& syncer, const Stamp& stamp)
    : directory_(directory),
      target_(target),
      metadata_(metadata),
      syncer_(syncer),
      log_bytes_(stamp.log.total_bytes),
      log_(MetadataLog::resume(target, stamp.log, metadata.database().stamp().log.end.segment)),
      stamp_(stamp) {}

bool Committer::has_pending() const {
  return metadata_.pending_rows() > 0 || syncer_.has_unreleased() || is_stuck_;
}

void Committer::sync() {
  if (may_commit(target_.health) && !fits([this] { syncer_.sync(); })) commit();
}

void Committer::commit() {
  ++waiting_commits_;
  const Lock lock(mutex_);
  --waiting_commits_;
  if (may_commit(target_.health)) commit_locked(false);
}

Stamp Committer::commit_observed(const Syncer::CutObserver& at_cut) {
  ++waiting_commits_;
  const Lock lock(mutex_);
  --waiting_commits_;
  target_.health.require_writable();
  commit_locked(false, at_cut);
  if (pending_) throw full_disk_error();
  return stamp_;
}

void Committer::commit_locked(bool even_if_unchanged, const Syncer::CutObserver& at_cut) {
  if (pending_ && !write_pending()) return syncer_.sync();
  const Syncer::Frozen frozen = syncer_.freeze(at_cut);
  if (!even_if_unchanged && metadata_.frozen().empty() && frozen.marks == stamp_.journal &&
      frozen.is_durable) {
    return syncer_.release(frozen);
  }
  pending_ = {frozen};
  if (!write_pending() && !frozen.is_durable) throw full_disk_error();
}

bool Committer::write_pending() {
  Pending& pending = pending_.value();
  Database& database = metadata_.database();
  try {
    if (!pending.logged) {
      Stamp stamp{.generation = stamp_.generation + 1, .journal = pending.frozen.marks};
      for (const auto& [key, value] : metadata_.frozen()) log_.add_change(key, value);
      log_.commit(stamp);
      pending.logged = stamp;
    }
    // Trying again is safe, as LMDB writes every page anew.
    target_.reserve.spend_on(Purpose::recovery, [&] {
      telling_full_from_failed(directory_, kDatabaseFile, [&] {
        directory_.commit_database(
            [&] { database.commit(metadata_.frozen(), pending.logged.value()); });
      });
    });
  } catch (const Error& error) {
    is_stuck_ = error.is_out_of_space();
    if (is_stuck_) return false;
    target_.health.fail(error);
    throw;
  }
  stamp_ = database.stamp();
  for (auto change = metadata_.frozen().begin(); missed_ && change != metadata_.frozen().end();
       ++change) {
    if (misses_all_ || database.walk_has_passed(change->first))
      (*missed_)[change->first] = change->second;
  }
  target_.health.watch_sync([&] { metadata_.drop_frozen(); });
  syncer_.release(pending.frozen);
  pending_.reset();
  is_stuck_ = false;
  log_bytes_ = log_.total_bytes();
  return true;
}

void Committer::keep_headroom() {
  const Lock lock(mutex_);
  log_.keep_headroom();
  const uint64_t used = metadata_.database_bytes();
  const uint64_t headroom = std::min(kMinHeadroomBytes + used / 8, kMaxHeadroomBytes);
  fits([&] {
    const auto file = directory_.open(kDatabaseFile, OpenMode::write);
    if (file->size_bytes() < used + headroom / 2) file->allocate(used + headroom);
  });
}

void Committer::let_commits_pass() const {
  while (waiting_commits_ > 0) std::this_thread::sleep_for(std::chrono::milliseconds(1));
}

bool Committer::is_checkpoint_due(uint64_t floor_bytes) {
  const Lock lock(mutex_);
  // The second catches a store that has shrunk.
  const uint64_t used = metadata_.database_bytes() - metadata_.slack_bytes();
  return log_.is_checkpoint_due(floor_bytes) || log_.total_bytes() > 4 * used + floor_bytes + kMiB;
}

bool Committer::checkpoint(const ProgressCallback& progress) {
  const Lock copying(copy_mutex_);
  target_.health.require_writable();
  try {
    return copy_to_log(progress);
  } catch (const Error& error) {
    if (!error.is_out_of_space() || !target_.health.writable()) throw;
    return false;
  }
}

bool Committer::copy_to_log(const ProgressCallback& progress) {
  Progress copied{"copying the metadata", 0, metadata_.database_bytes() - metadata_.slack_bytes()};
  Lock lock(mutex_);
  commit_locked(false);
  if (pending_ || !has_room_for(directory_, copied.total / 2)) return false;
  log_.begin_checkpoint();
  metadata_.database().begin_walk();
  // While a commit is stuck, the log is ahead of the rows that the walk sees.
  while (!pending_) {
    bool has_more = false;
    try {
      has_more = metadata_.database().walk(kCopyStepBytes, [&](const Row& row) {
        mutex_.assume_held();
        log_.add_to_checkpoint(row);
      });
      log_.flush_checkpoint();
    } catch (const Error&) {
      log_.abandon_checkpoint();
      throw;
    }
    if (!has_more) {
      log_.end_checkpoint();
      commit_locked(true);
      const SegmentId first = stamp_.log.first;
      target_.health.watch([&] {
        mutex_.assume_held();
        log_.remove_before(first);
      });
      return !pending_;
    }
    lock.unlock();
    copied.done = std::min(copied.total, copied.done + kCopyStepBytes);
    progress(copied);
    let_commits_pass();
    lock.lock();
  }
  return false;
}

bool Committer::rewrite_database(const ProgressCallback& progress) {
  const Lock copying(copy_mutex_);
  return replace_database([&] {
    copy_mutex_.assume_held();
    return copy_database(progress);
  });
}

bool Committer::replace_database(FunctionRef<bool()> copy) {
  target_.health.require_writable();
  const auto end_rewrite = [this] {
    const Lock lock(mutex_);
    missed_.reset();
  };
  try {
    return copy();
  } catch (const Error& error) {
    end_rewrite();
    if (!error.is_out_of_space() || !target_.health.writable()) throw;
    return false;
  }
}

bool Committer::copy_database(const ProgressCallback& progress) {
  Progress copied{"packing the database", 0, metadata_.database_bytes() - metadata_.slack_bytes()};
  if (!has_room_for(directory_, copied.total)) return false;
  DatabaseBuilder builder(directory_);
  std::unique_ptr<Database> replaced;
  Lock lock(mutex_);
  missed_.emplace();
  misses_all_ = false;
  metadata_.database().begin_walk();
  for (bool has_more = true; has_more;) {
    const ChangeSet changed = std::exchange(missed_.value(), {});
    std::vector<std::pair<Key, Bytes>> rows;
    has_more = metadata_.database().walk(
        kCopyStepBytes, [&](const Row& row) { rows.emplace_back(row.key, copy_of(row.value)); });
    lock.unlock();
    for (const auto& [key, value] : changed) builder.set(key, value);
    for (const auto& [key, value] : rows) builder.add({key, value});
    if (!has_more) builder.sync();
    copied.done = std::min(copied.total, copied.done + kCopyStepBytes);
    progress(copied);
    let_commits_pass();
    lock.lock();
  }
  for (const auto& [key, value] : missed_.value()) builder.set(key, value);
  missed_.reset();
  const Stamp stamp = metadata_.database().stamp();
  const uint64_t digest = builder.finish(stamp);
  if (digest != stamp.digest)
    throw lmdb::damage(directory_.path_of(kDatabaseFile), "has lost rows");
  replaced = install(builder);
  return true;
}

std::unique_ptr<Database> Committer::install(DatabaseBuilder& builder) {
  try {
    builder.install();
    return metadata_.replace_database(std::make_unique<Database>(directory_, true));
  } catch (const Error& error) {
    // From the rename on, a commit to the old file would be lost. But a full disk may refuse that.
    if (!error.is_out_of_space() || !directory_.size_of(kUnfinishedDatabaseFile))
      target_.health.fail(error);
    throw;
  }
}

void Committer::finish() {
  const Lock lock(mutex_);
  log_.seal();
  const auto file = directory_.open(kDatabaseFile, OpenMode::write);
  if (!pending_ && !target_.reserve.is_tight() && file->size_bytes() > metadata_.database_bytes()) {
    file->truncate(metadata_.database_bytes());
  }
}

std::optional<Bytes> Committer::find_in_log(const Key& key) {
  const Lock lock(mutex_);
  return find_row_in_log(target_.segments, target_.store_id, stamp_.log, key);
}

}  // namespace dictfs::store
