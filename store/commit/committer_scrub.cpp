// The part of Committer that verifies the log and the database, and heals one from the other.
#include <algorithm>

#include "store/commit/committer.h"
#include "store/host/layout.h"
#include "store/meta/database_builder.h"
#include "store/meta/database_file.h"

namespace dictfs::store {
namespace {

// Commits wait while a database up to this size is checked page by page.
constexpr uint64_t kMaxPausedCheckBytes = 64 * kMiB;
constexpr size_t kWalkStepBytes = kMiB;

}  // namespace

Committer::LogVerdict Committer::scrub_log(const ProgressCallback& progress) {
  const Lock copying(copy_mutex_);
  Lock lock(mutex_);
  const LogMarks marks = stamp_.log;
  lock.unlock();
  Progress checked{.phase = "scrubbing the metadata log", .unit = Progress::Unit::items};
  LogVerdict verdict;
  for (SegmentId id = marks.first; id <= marks.end.segment; id = advance(id)) {
    const SegmentName name{id, SegmentKind::metadata};
    progress(checked);
    target_.segments.drop_cached(name);
    lock.lock();
    const bool is_open = log_.awaits_sealing(id);
    lock.unlock();
    const auto image =
        is_open ? std::nullopt : examine_segment(target_.segments, target_.store_id, name);
    if (is_open || (image && image->state == SegmentImage::State::sound)) continue;
    // A reader cannot tell a segment that a crash left unsealed from one that has lost its end.
    if (!target_.health.writable() && !is_sealed(target_.segments, target_.store_id, name, 0))
      continue;
    const bool is_mended = image && image->state == SegmentImage::State::mended;
    if (is_mended && target_.health.writable() && heal_segment(target_, name, *image)) {
      verdict.mended.push_back(to_string(name) + " is damaged, and its parity makes up for it");
    } else {
      verdict.fault = to_string(name) + " is damaged or missing";
    }
  }
  try {
    replay_log(target_.segments, target_.store_id, marks, [&](const LogFrame&) {
      if (checked.done++ % 64 == 0) progress(checked);
    });
  } catch (const Error& error) {
    if (!is_damage(error)) throw;
    verdict.fault = error.what();
    verdict.is_whole = false;
  }
  return verdict;
}

std::optional<std::string> Committer::scrub_database(const ProgressCallback& progress) {
  const Lock copying(copy_mutex_);
  Progress checked{"scrubbing the database", 0, metadata_.database_bytes()};
  Lock lock(mutex_);
  if (!directory_.size_of(kDatabaseFile)) return kDatabaseFile + std::string(" is missing");
  try {
    const auto file = directory_.open(kDatabaseFile, OpenMode::read);
    file->drop_cached();
    if (checked.total <= kMaxPausedCheckBytes) return find_database_fault(*file, ignore_progress);
    verify_database_file(directory_);
    metadata_.database().begin_walk();
    while (metadata_.database().walk(kWalkStepBytes, [](const Row&) {})) {
      lock.unlock();
      checked.done = std::min(checked.total, checked.done + kWalkStepBytes);
      progress(checked);
      let_commits_pass();
      lock.lock();
    }
  } catch (const Error& error) {
    if (!is_damage(error)) throw;
    return kDatabaseFile + std::string(" is damaged, or has lost rows");
  }
  return std::nullopt;
}

bool Committer::restore_database(const ProgressCallback& progress) {
  const Lock copying(copy_mutex_);
  return replace_database([&] {
    copy_mutex_.assume_held();
    return rebuild_database(progress);
  });
}

bool Committer::rebuild_database(const ProgressCallback& progress) {
  DatabaseBuilder builder(directory_);
  std::unique_ptr<Database> replaced;
  Lock lock(mutex_);
  const LogMarks marks = metadata_.database().stamp().log;
  missed_.emplace();
  misses_all_ = true;
  lock.unlock();
  build_from_log(target_.segments, target_.store_id, marks, builder, progress);
  builder.sync();
  lock.lock();
  for (const auto& [key, value] : missed_.value()) builder.set(key, value);
  missed_.reset();
  builder.finish(metadata_.database().stamp());
  replaced = install(builder);
  return true;
}

}  // namespace dictfs::store
