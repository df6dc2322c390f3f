#pragma once

#include <condition_variable>
#include <functional>
#include <mutex>

#include "store/data/window_writer.h"
#include "store/host/health.h"

namespace dictfs::store {

// Decides when windows are written, and keeps the write buffer within its bound. Thread-safe; call
// it without the metadata lock.
class Flusher {
 public:
  Flusher(WriteBuffer& buffer, WindowWriter& writer, WorkerPool& workers, Health& health,
          size_t window_pages, size_t max_windows);

  // Hands a window to the workers if a full one is waiting.
  void start_full_window();
  // Blocks while the buffer is full.
  void wait_for_room();
  // Writes windows, in this thread where it can, until `done` holds. That must follow, at the
  // latest, from an empty buffer.
  void flush_until(const std::function<bool()>& done);

 private:
  bool may_start() const { return !taking_ && active_windows_ < max_windows_; }
  void begin_window();
  void write_window(Pace pace);

  WriteBuffer& buffer_;
  WindowWriter& writer_;
  WorkerPool& workers_;
  Health& health_;
  const size_t window_pages_;
  const size_t max_windows_;

  std::mutex mutex_;  // Taken before the metadata lock. Guards the three members below.
  size_t active_windows_ = 0;
  size_t waiters_ = 0;
  bool taking_ = false;  // A window has been promised its pages and has not taken them yet.
  std::condition_variable progress_;
};

}  // namespace dictfs::store
