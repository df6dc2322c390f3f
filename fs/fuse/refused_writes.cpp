#include "fs/fuse/refused_writes.h"

#include <algorithm>
#include <cerrno>
#include <utility>

namespace dictfs::fs::fuse {
namespace {

using namespace std::chrono_literals;

// close() sends the last pages itself, so its news follows closely on their refusal.
constexpr auto kCloseLikelyFor = 2s;
constexpr auto kWaitForClose = 100ms;
// Bounded, because the request that waits may hold a lock that the truncation needs.
constexpr auto kWaitForShrinking = 2s;

}  // namespace

template <typename Use>
auto RefusedWrites::with_record(FileId file, Use use) {
  using Result = decltype(use(std::declval<Record&>()));
  if (!has_records_ || !file.is_live()) return Result();
  const std::lock_guard lock(mutex_);
  const auto found = records_.find(file.inode);
  return found == records_.end() ? Result() : use(found->second);
}

int RefusedWrites::note(InodeId inode, uint64_t end, int code) {
  // close() reports every errno of a cached write but ENOSPC as EIO.
  const int reported = code == EDQUOT ? ENOSPC : code;
  const std::lock_guard lock(mutex_);
  has_records_ = true;
  Record& record = records_[inode];
  record.refused_end = std::max(record.refused_end, end);
  record.refused_at = Clock::now();
  record.error = reported;
  record.is_told = false;
  record.has_stale_pages = true;
  return reported;
}

void RefusedWrites::note_resize(InodeId inode) {
  with_record({inode}, [](Record& record) {
    record.refused_end = 0;
    record.error = 0;
  });
}

int RefusedWrites::standing_error(FileId file) {
  return with_record(file, [](const Record& record) { return record.error; });
}

int RefusedWrites::before_write(FileId file, bool can_be_told) {
  return with_record(file, [&](Record& record) {
    if (!can_be_told || std::exchange(record.is_told, true)) record.error = 0;
    return record.error;
  });
}

bool RefusedWrites::has_stale_pages(FileId file) {
  return with_record(file, [](const Record& record) { return record.has_stale_pages; });
}

void RefusedWrites::drop_stale_pages(FileId file, FunctionRef<void()> drop) {
  if (!has_stale_pages(file)) return;
  const auto start = Clock::now();
  drop();
  with_record(file, [&](Record& record) { record.has_stale_pages = record.refused_at >= start; });
}

bool RefusedWrites::is_pending(FileId file) {
  return with_record(file, [](const Record& record) {
    return record.refused_end > 0 || record.error != 0 || record.has_stale_pages ||
           record.state != State::current;
  });
}

bool RefusedWrites::settle(InodeId inode, uint64_t size_bytes) {
  return with_record({inode}, [&](Record& record) {
    // A new writer is counted before it asks is_outdated(), so one of the two sees the other.
    if (holds_.has_writers({inode})) return false;
    settled_.notify_all();
    record.error = 0;
    if (std::exchange(record.refused_end, 0) <= size_bytes) return false;
    record.state = State::outdated;
    return true;
  });
}

void RefusedWrites::set_shrinker(InodeId inode, pid_t thread) {
  with_record({inode}, [&](Record& record) { record.shrinker = thread; });
}

bool RefusedWrites::is_shrinker(FileId file, pid_t thread) {
  return with_record(
      file, [&](const Record& record) { return thread != 0 && record.shrinker == thread; });
}

void RefusedWrites::end_outdated(InodeId inode, bool was_shrunk) {
  with_record({inode}, [&](Record& record) {
    record.shrinker = 0;
    record.state = was_shrunk ? State::current : State::superseded;
    record.generation += was_shrunk ? 0 : 1;
    settled_.notify_all();
  });
}

void RefusedWrites::supersede(InodeId inode) {
  const std::lock_guard lock(mutex_);
  has_records_ = true;
  Record& record = records_[inode];
  if (std::exchange(record.state, State::superseded) != State::superseded) ++record.generation;
}

bool RefusedWrites::is_superseded(FileId file) {
  return with_record(file, [](const Record& record) { return record.state == State::superseded; });
}

void RefusedWrites::await_settling(FileId file, uint64_t size_bytes) {
  if (!has_records_ || !file.is_live()) return;
  std::unique_lock lock(mutex_);
  const auto found = records_.find(file.inode);
  if (found == records_.end()) return;
  const Record& record = found->second;
  if (Clock::now() < record.refused_at + kCloseLikelyFor) {
    settled_.wait_for(lock, kWaitForClose, [&] { return record.refused_end <= size_bytes; });
  }
  settled_.wait_for(lock, kWaitForShrinking, [&] { return record.state != State::outdated; });
}

bool RefusedWrites::is_outdated(FileId file) {
  return with_record(file, [](const Record& record) { return record.state != State::current; });
}

RefusedWrites::Standing RefusedWrites::standing(FileId file) {
  return with_record(file, [](const Record& record) {
    return Standing{record.generation, record.refused_end > 0 || record.state == State::outdated};
  });
}

void RefusedWrites::note_entry(FileId file, uint8_t generation) {
  with_record(file, [&](Record& record) {
    if (record.state == State::superseded && generation == record.generation) {
      record.state = State::current;
    }
  });
}

}  // namespace dictfs::fs::fuse
