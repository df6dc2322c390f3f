#pragma once

#include <array>
#include <atomic>
#include <chrono>
#include <memory>
#include <mutex>
#include <thread>

#include "fs/fuse/wire.h"

namespace dictfs::fs::fuse {

// Writes replies from a thread of idle priority. The scheduler takes a core on which only such a
// thread runs for an idle one, and so wakes the caller right there.
//
// Any other work starves that thread. So it takes no lock, and flush() can do its job for it: the
// kernel ignores a second reply to a request. Only a thread that is preempted within the kernel's
// copy of a reply cannot be helped. Thread-safe.
class Courier {
 public:
  using Clock = std::chrono::steady_clock;

  // Throws if no thread can be started.
  explicit Courier(int device);
  ~Courier();

  // 0 if the thread could not be given idle priority. Post nothing then.
  pid_t thread_id() const { return thread_id_; }
  // Takes a copy of the reply. False if there is no room.
  bool post(Message reply);
  // Writes, on this thread, the replies that were posted before `time` and may still be waiting.
  // True if one was.
  bool flush(Clock::time_point time);

 private:
  struct Slot {
    Clock::time_point posted_at;
    size_t size_bytes = 0;
    std::array<uint8_t, 132 * kKiB> bytes;
  };
  // The woken caller may preempt the thread before it has marked a slot as sent.
  static constexpr size_t kSlotCount = 4;

  void run();
  bool write_slot(uint64_t number);

  const int device_;
  const std::unique_ptr<std::array<Slot, kSlotCount>> slots_;
  std::mutex mutex_;  // Keeps post() from refilling a slot that another thread reads.
  std::atomic<uint64_t> posted_ = 0;
  std::atomic<uint64_t> sent_ = 0;
  std::atomic<uint32_t> awake_ = 1;  // A futex.
  std::atomic<bool> ending_ = false;
  pid_t thread_id_ = 0;
  std::jthread thread_;
};

}  // namespace dictfs::fs::fuse
