#include "store/upkeep/maintenance.h"

#include <cerrno>

#include "base/log.h"
#include "store/data/dedup_index.h"
#include "store/upkeep/steps.h"

namespace dictfs::store {
namespace {

using namespace std::chrono_literals;

constexpr auto kTick = 200ms;
// With a tick to notice the last change and one to notice the quiet, this commits within a second.
constexpr auto kQuietBeforeCommit = 350ms;
// A commit waits this long for buffered pages to be compressed, which spares the journal them.
constexpr auto kPatience = 200ms;
constexpr auto kQuietBeforeTidying = 1500ms;
constexpr auto kTidyingAtTheEnd = 2s;
// Unmounting copies no larger database.
constexpr uint64_t kMaxCopyAtTheEndBytes = 256 * kMiB;
constexpr uint64_t kMinSlackBytes = 32 * kKiB;
// By how much the commits in the log must outweigh its checkpoint while the store is open.
constexpr uint64_t kLogFloorBytes = 512 * kKiB;

}  // namespace

bool Maintenance::Quiet::has_lasted(const Metadata& metadata, Clock::duration length) {
  const uint64_t count = metadata.change_count();
  if (std::exchange(change_count_, count) != count) since_ = Clock::now();
  return Clock::now() - since_ >= length;
}

Maintenance::Maintenance(const UpkeepParts& parts, Compactor& compactor, Recompressor& recompressor,
                         Snapshots& snapshots)
    : parts_(parts),
      metadata_(parts.metadata),
      committer_(parts.committer),
      compactor_(compactor),
      recompressor_(recompressor),
      snapshots_(snapshots),
      background_(parts, recompressor),
      peak_live_bytes_(MetadataReader(metadata_).superblock().live_bytes) {}

void Maintenance::start() {
  commit_timer_.emplace(kTick, [this] { attempt("commit", [this] { commit_if_due(); }); });
  tidy_timer_.emplace(kTick, [this] {
    attempt("compact", [this] { tidy_if_due(); });
    parts_.health.save_record();
  });
  background_.start();
}

void Maintenance::stop() {
  stopping_ = true;
  background_.stop();
  tidy_timer_.reset();
  commit_timer_.reset();
}

void Maintenance::request_commit() {
  if (!commit_requested_.exchange(true) && commit_timer_) commit_timer_->wake();
}

void Maintenance::attempt(const char* what, const std::function<void()>& work) {
  if (!parts_.health.writable()) return;
  try {
    work();
  } catch (const Error& error) {
    // A failure has been logged already, and a full disk lasts for many ticks.
    if (error.code() == ECANCELED || !parts_.health.writable()) return;
    const Lock lock(complaint_mutex_);
    if (std::exchange(last_complaint_, error.what()) != error.what()) {
      log_warning("cannot {} now: {}", what, error.what());
    }
  }
}

void Maintenance::commit_if_due() {
  const bool quiet = commit_quiet_.has_lasted(metadata_, kQuietBeforeCommit);
  if (!committer_.has_pending() && parts_.buffer.waiting_count() == 0) {
    pending_since_.reset();
    commit_requested_ = false;
    return;
  }
  const auto now = Clock::now();
  if (!pending_since_) pending_since_ = now;
  // Pages that the disk has no room for are not compressed again at every tick.
  const bool is_idle = quiet && (committer_.has_pending() || !parts_.flusher.is_backed_up());
  const bool is_time =
      is_idle || now - *pending_since_ >= parts_.options.commit_interval.get() - 4 * kTick;
  if (!is_time && !commit_requested_) return;
  if (is_time) {
    pending_since_ = now;
    parts_.flusher.hurry(kPatience);
  }
  committer_.commit();
  commit_requested_ = false;
  parts_.health.watch([&] { committer_.keep_headroom(); });
}

void Maintenance::tidy_if_due() {
  const auto unless_stopping = [this](const Progress&) {
    if (stopping_) throw Error::refused(ECANCELED);
  };
  peak_live_bytes_ = std::max(peak_live_bytes_, MetadataReader(metadata_).superblock().live_bytes);
  const bool quiet = tidy_quiet_.has_lasted(metadata_, kQuietBeforeTidying);
  if (tidied_at_change_ == metadata_.change_count()) return compactor_.seal();
  if (quiet) tidied_at_change_ = metadata_.change_count();
  snapshots_.sweep(unless_stopping);
  free_bases_if_due(quiet, unless_stopping);
  quiet ? tidy_up(unless_stopping) : compactor_.run(Compactor::Effort::busy, unless_stopping);
  compactor_.seal();
  if (committer_.is_checkpoint_due(kLogFloorBytes)) committer_.checkpoint(unless_stopping);
  if (!quiet) return;
  committer_.commit();
  // Commits copy pages, so some slack is in use; only a glut is worth removing now.
  const uint64_t slack = metadata_.slack_bytes();
  if (slack > std::max<uint64_t>(metadata_.database_bytes() - slack, kMiB))
    committer_.rewrite_database(unless_stopping);
  parts_.admission.relax();
}

void Maintenance::tidy_up(const ProgressCallback& progress) {
  const uint64_t live_bytes = MetadataReader(metadata_).superblock().live_bytes;
  if (live_bytes < peak_live_bytes_ / 2) {
    prune_dedup_index(progress);
    peak_live_bytes_ = live_bytes;
  }
  compactor_.run(Compactor::Effort::idle, progress);
}

// A pass walks all metadata, so it waits until dead bases have grown by a share of the store.
void Maintenance::free_bases_if_due(bool quiet, const ProgressCallback& progress) {
  const Superblock totals = MetadataReader(metadata_).superblock();
  kept_base_bytes_ = std::min(kept_base_bytes_, totals.dead_base_bytes);
  const uint64_t allowance =
      quiet ? totals.live_bytes / 16 + 256 * kKiB : totals.live_bytes / 4 + 8 * kMiB;
  if (totals.dead_base_bytes <= kept_base_bytes_ + allowance) return;
  kept_base_bytes_ = totals.dead_base_bytes;
  auto compacted = Clock::now();
  fits([&] {
    recompressor_.free_costly_bases([&](const Progress& state) {
      progress(state);
      if (Clock::now() - compacted < kTick) return;
      compactor_.run(Compactor::Effort::busy, progress);
      compactor_.seal();
      compacted = Clock::now();
    });
  });
}

// Returns false if the disk is full. Damaged rows do not keep compaction from its own work.
bool Maintenance::free_dead_bases(const ProgressCallback& progress) {
  try {
    return fits([&] { recompressor_.free_dead_bases(progress); });
  } catch (const Error& error) {
    if (error.kind() != Error::Kind::corruption) throw;
    log_error("cannot free dead bases: {}; run \"dictfs fsck\"", error.what());
    return true;
  }
}

// Hooks go with their runs, but a crash or a repair can leave some behind.
void Maintenance::prune_hooks() {
  edit_in_steps([&] { return parts_.admission.edit(); }, KeyRange::prefix(Table::hooks),
                [](Edit& edit, const Row& row) {
                  if (!edit.transaction().get(Run::key(RunId{row.key.parts[0]})))
                    edit.transaction().erase(row.key);
                });
}

void Maintenance::prune_dedup_index(const ProgressCallback& progress) {
  Progress pruned{.phase = "pruning the dedup index", .unit = Progress::Unit::items};
  if (!MetadataReader(metadata_).seek(KeyRange::prefix(Table::dedup))) return;
  const auto begin_edit = [&] {
    progress(pruned);
    return parts_.admission.edit();
  };
  edit_in_steps(begin_edit, KeyRange::prefix(Table::dedup), [&](Edit& edit, const Row& row) {
    prune_dedup_bucket(edit.transaction(), row);
    ++pruned.done;
  });
}

void Maintenance::reclaim_space() {
  const auto drain_and_commit = [&] {
    fits([&] { parts_.flusher.drain(); });
    fits([&] { committer_.commit(); });
  };
  drain_and_commit();
  fits([&] { compactor_.run(Compactor::Effort::starved, ignore_progress); });
  parts_.admission.relax();
  if (!parts_.flusher.is_backed_up() && !committer_.is_stuck()) return;
  drain_and_commit();
  parts_.admission.relax();
}

void Maintenance::compact(const ProgressCallback& progress) {
  parts_.health.require_writable();
  const bool drained = fits([&] { parts_.flusher.drain(); });
  snapshots_.sweep(progress);
  // Freeing dead bases needs room. If there is none, it gets another turn after the garbage has
  // gone.
  if (!free_dead_bases(progress)) {
    compactor_.run(Compactor::Effort::thorough, progress);
    free_dead_bases(progress);
  }
  compactor_.run(Compactor::Effort::thorough, progress);
  if (!drained) fits([&] { parts_.flusher.drain(); });
  compactor_.seal();
  prune_dedup_index(progress);
  prune_hooks();
  committer_.commit();
  const bool has_new_log = committer_.checkpoint(progress);
  if (!committer_.rewrite_database(progress) || !has_new_log) {
    log_warning(
        "the disk has no room to copy the metadata, so it may still hold traces of deleted files; "
        "compact again when there is room");
  }
  parts_.admission.relax();
}

void Maintenance::finish() {
  stop();
  fits([&] { parts_.flusher.drain(); });
  committer_.commit();
  const auto deadline = Clock::now() + kTidyingAtTheEnd;
  attempt("compact", [&] {
    const auto until_deadline = [&](const Progress&) {
      if (Clock::now() > deadline) throw Error::refused(ECANCELED);
    };
    snapshots_.sweep(until_deadline);
    tidy_up(until_deadline);
  });
  parts_.log.close(parts_.log.head().segment);
  attempt("seal", [&] { compactor_.seal(); });
  committer_.commit();
  attempt("pack the metadata", [&] {
    if (metadata_.database_bytes() - metadata_.slack_bytes() > kMaxCopyAtTheEndBytes) return;
    if (committer_.is_checkpoint_due(0)) committer_.checkpoint(ignore_progress);
    const uint64_t slack = metadata_.slack_bytes();
    if (slack > std::max((metadata_.database_bytes() - slack) / 8, kMinSlackBytes))
      committer_.rewrite_database(ignore_progress);
  });
  parts_.health.require_sound();
  fits([&] { committer_.finish(); });
  parts_.health.require_sound();
}

}  // namespace dictfs::store
