#include "store/upkeep/caretaker.h"

#include <cerrno>

#include "base/log.h"
#include "store/data/dedup_index.h"
#include "store/upkeep/steps.h"

namespace dictfs::store {
namespace {

using namespace std::chrono_literals;

constexpr auto kTick = 200ms;
// With a tick to notice the last change and one to notice the quiet, this commits within a second.
constexpr auto kQuietBeforeCommit = 550ms;
constexpr auto kQuietBeforeTidying = 1500ms;
constexpr auto kTidyingAtTheEnd = 2s;
// A rewrite holds up commits, so a larger database is rewritten only on demand.
constexpr uint64_t kMaxRewriteBytes = 256 * kMiB;
constexpr uint64_t kMinSlackBytes = 32 * kKiB;

}  // namespace

bool Caretaker::Quiet::has_lasted(const Metadata& metadata, Clock::duration length) {
  const uint64_t count = metadata.change_count();
  if (std::exchange(change_count_, count) != count) since_ = Clock::now();
  return Clock::now() - since_ >= length;
}

Caretaker::Caretaker(const Committer::Parts& parts, Committer& committer, Compactor& compactor,
                     std::chrono::seconds commit_interval)
    : parts_(parts),
      metadata_(parts.target.metadata),
      committer_(committer),
      compactor_(compactor),
      commit_interval_(commit_interval),
      peak_live_bytes_(MetadataReader(metadata_).superblock().live_bytes) {}

void Caretaker::start() {
  commit_timer_.emplace(kTick, [this] { attempt("commit", [this] { commit_if_due(); }); });
  tidy_timer_.emplace(kTick, [this] { attempt("compact", [this] { tidy_if_due(); }); });
}

void Caretaker::stop() {
  stopping_ = true;
  tidy_timer_.reset();
  commit_timer_.reset();
}

void Caretaker::request_checkpoint() {
  if (!checkpoint_requested_.exchange(true) && commit_timer_) commit_timer_->wake();
}

void Caretaker::attempt(const char* what, const std::function<void()>& work) {
  if (!parts_.health.writable()) return;
  try {
    work();
  } catch (const Error& error) {
    // A failure has been logged already, and a full disk lasts for many ticks.
    if (error.code() == ECANCELED || !parts_.health.writable()) return;
    const std::lock_guard lock(complaint_mutex_);
    if (std::exchange(last_complaint_, error.what()) != error.what()) {
      log_warning("cannot {} now: {}", what, error.what());
    }
  }
}

void Caretaker::commit_if_due() {
  const bool quiet = commit_quiet_.has_lasted(metadata_, kQuietBeforeCommit);
  if (!committer_.has_pending()) {
    pending_since_.reset();
    checkpoint_requested_ = false;
    return;
  }
  const auto now = Clock::now();
  if (!pending_since_) pending_since_ = now;
  if (!quiet && !checkpoint_requested_ && now - *pending_since_ < commit_interval_ - 3 * kTick)
    return;
  pending_since_ = now;
  committer_.checkpoint();
  checkpoint_requested_ = false;
}

void Caretaker::tidy_if_due() {
  const auto unless_stopping = [this](const Progress&) {
    if (stopping_) throw Error::refused(ECANCELED);
  };
  peak_live_bytes_ = std::max(peak_live_bytes_, MetadataReader(metadata_).superblock().live_bytes);
  const bool quiet = tidy_quiet_.has_lasted(metadata_, kQuietBeforeTidying);
  if (tidied_at_change_ == metadata_.change_count()) return;
  if (!quiet) {
    compactor_.run(Compactor::Effort::busy, unless_stopping);
    return;
  }
  tidied_at_change_ = metadata_.change_count();
  tidy_up(unless_stopping);
  // Commits copy pages, so some slack is in use; only a glut is worth removing now.
  const uint64_t slack = metadata_.slack_bytes();
  const uint64_t used = metadata_.database_bytes() - slack;
  if (slack > std::max<uint64_t>(used, kMiB) && used <= kMaxRewriteBytes)
    committer_.rewrite_database();
  committer_.relax();
}

void Caretaker::tidy_up(const ProgressCallback& progress) {
  const uint64_t live_bytes = MetadataReader(metadata_).superblock().live_bytes;
  if (live_bytes < peak_live_bytes_ / 2) {
    prune_dedup_index(progress);
    peak_live_bytes_ = live_bytes;
  }
  compactor_.run(Compactor::Effort::idle, progress);
  committer_.checkpoint();
}

void Caretaker::prune_dedup_index(const ProgressCallback& progress) {
  Progress pruned{.phase = "pruning the dedup index", .unit = Progress::Unit::items};
  if (!MetadataReader(metadata_).seek(KeyRange::prefix(Table::dedup))) return;
  const auto begin_edit = [&] {
    progress(pruned);
    return committer_.edit();
  };
  edit_in_steps(begin_edit, KeyRange::prefix(Table::dedup), [&](Edit& edit, const Row& row) {
    prune_dedup_bucket(edit.transaction(), row);
    ++pruned.done;
  });
}

void Caretaker::compact(const ProgressCallback& progress) {
  parts_.health.require_writable();
  committer_.checkpoint();
  compactor_.run(Compactor::Effort::thorough, progress);
  prune_dedup_index(progress);
  committer_.checkpoint();
  committer_.rewrite_database();
  committer_.relax();
}

void Caretaker::finish() {
  stop();
  committer_.checkpoint();
  const auto deadline = Clock::now() + kTidyingAtTheEnd;
  attempt("compact", [&] {
    tidy_up([&](const Progress&) {
      if (Clock::now() > deadline) throw Error::refused(ECANCELED);
    });
    const uint64_t slack = metadata_.slack_bytes();
    const uint64_t used = metadata_.database_bytes() - slack;
    if (slack > std::max(used / 8, kMinSlackBytes) && used <= kMaxRewriteBytes) {
      committer_.rewrite_database();
    }
  });
  committer_.finish();
}

}  // namespace dictfs::store
