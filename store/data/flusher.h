#pragma once

#include <chrono>
#include <condition_variable>
#include <functional>
#include <memory>

#include "store/data/read_ahead.h"
#include "store/data/window_writer.h"

namespace dictfs::store {

// Decides when windows are written. Workers encode them, and a thread of its own waits for the disk
// and installs them. Thread-safe; call it without the metadata lock.
class Flusher {
 public:
  struct Limits {
    size_t window_pages;
    size_t max_windows;  // At one time.
  };
  Flusher(Metadata& metadata, WriteBuffer& buffer, WindowWriter& writer, WorkerPool& workers,
          Health& health, Limits limits);

  const Limits& limits() const { return limits_; }
  // Whether the last window found the disk full. Until one fits, only small ones are tried, and
  // only when somebody asks.
  bool is_backed_up() const { return is_backed_up_ && buffer_.page_count() > 0; }

  // Starts those that are full.
  void start_due_windows();
  // Starts all that is buffered now, and waits for it no longer than `patience`.
  void hurry(std::chrono::milliseconds patience);

  // These wait for compression, and throw ENOSPC if a window finds the disk full meanwhile.

  // Until `done` holds, which must follow from the pages that are buffered now having left.
  void wait_until(const std::function<bool()>& done);
  // Until all that is buffered now is in the block map, or parked.
  void drain();
  // Until the range has no buffered page. Compresses them in this thread, out of turn.
  void drain(InodeId inode, PageRange range);
  // Stores pages that have left the buffer and are owed to a snapshot.
  void write_now(std::vector<BufferedPage> pages);

  // No window is being written for as long as the result lives.
  std::shared_ptr<const void> pause();
  // For good.
  void stop();

 private:
  void start_windows(Lock& lock) REQUIRES(mutex_);
  size_t due_pages() REQUIRES(mutex_);
  void ask_for_all() REQUIRES(mutex_);
  bool has_older_than(uint64_t arrival);
  void install(WindowWriter::Window& window);

  Metadata& metadata_;
  WriteBuffer& buffer_;
  WindowWriter& writer_;
  WorkerPool& workers_;
  Health& health_;
  const Limits limits_;
  std::atomic<bool> is_backed_up_ = false;

  Mutex mutex_;
  std::condition_variable progress_;
  size_t active_windows_ GUARDED_BY(mutex_) = 0;
  size_t waiters_ GUARDED_BY(mutex_) = 0;
  size_t pauses_ GUARDED_BY(mutex_) = 0;
  uint64_t wanted_below_ GUARDED_BY(mutex_) = 0;  // Pages that arrived before this do not wait.
  bool may_retry_ GUARDED_BY(mutex_) = false;
  uint64_t failures_ GUARDED_BY(mutex_) = 0;
  WorkerPool installer_;
};

}  // namespace dictfs::store
