#include "store/commit/syncer.h"

#include <cerrno>

namespace dictfs::store {
namespace {

// For this long after a sync, another is expected.
constexpr std::chrono::seconds kSyncingLasts{3};
constexpr uint64_t kEarlyFrameBytes = 256 * kKiB;

}  // namespace

uint64_t Syncer::unwritten_bytes() const {
  // In the order in which bytes move from one count to the next, so that none is missed.
  const uint64_t uncut = buffer_.unjournaled_bytes() + metadata_.active_bytes();
  return uncut + frame_bytes_;
}

void Syncer::cut(Transaction& rows) {
  const uint64_t bytes = metadata_.active_bytes() + buffer_.unjournaled_bytes();
  frame_bytes_ += bytes;
  cut_count_ += bytes > 0 ? 1 : 0;
  rows.cut([&](const ChangeSet& changes) {
    mutex_.assume_held();
    for (const auto& [key, value] : changes) encode_change(frame_.rows, key, value);
  });
  buffer_.cut(journal_.end(), [&](const BufferedPage& page) {
    mutex_.assume_held();
    frame_.pages.push_back(page);
  });
}

uint64_t Syncer::write() {
  if (!frame_.is_empty()) journal_.append(frame_);
  frame_ = {};
  frame_bytes_ = 0;
  return journal_.end();
}

uint64_t Syncer::cut_and_write() {
  const Lock lock(mutex_);
  health_.require_sound();
  {
    Transaction rows(metadata_);
    cut(rows);
  }
  return write();
}

void Syncer::sync() {
  last_sync_ = Clock::now();
  journal_.sync(cut_and_write());
}

void Syncer::note_write() {
  if (buffer_.unjournaled_bytes() < kEarlyFrameBytes ||
      Clock::now() > last_sync_.load() + kSyncingLasts)
    return;
  fits([this] { journal_.sync(cut_and_write()); });
}

Syncer::Frozen Syncer::freeze(const CutObserver& at_cut) {
  Lock lock(mutex_);
  health_.require_sound();
  std::optional<uint64_t> oldest_page;
  {
    Transaction rows(metadata_);
    if (at_cut) at_cut(rows);
    buffer_.renew_parked();
    cut(rows);
    oldest_page = buffer_.oldest_journal_position();
    rows.freeze();
  }
  Frozen frozen{.is_durable = true, .cut = cut_count_};
  try {
    write();
  } catch (const Error& error) {
    // Rows can go to the database without the journal. Pages cannot.
    if (!error.is_out_of_space() || oldest_page) {
      Transaction(metadata_).thaw();
      throw;
    }
    frozen.is_durable = false;
  }
  frozen.marks = {oldest_page.value_or(journal_.end()), journal_.end()};
  lock.unlock();
  journal_.sync(frozen.marks.rows_from);
  return frozen;
}

void Syncer::release(const Frozen& frozen) {
  journal_.release(frozen.marks.pages_from);
  covered_end_ = frozen.marks.rows_from;
  const Lock lock(mutex_);
  if (frozen.is_durable || frozen.cut != cut_count_) return;
  frame_ = {};
  frame_bytes_ = 0;
}

}  // namespace dictfs::store
