#include "fs/fuse/courier.h"

#include <linux/futex.h>
#include <pthread.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <cstring>
#include <future>

namespace dictfs::fs::fuse {
namespace {

// std::atomic's wait() spins and yields before it sleeps, which would keep the core from the
// caller.
void sleep_while_zero(std::atomic<uint32_t>& word) {
  syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, 0, nullptr, nullptr, 0);
}

void raise_and_wake(std::atomic<uint32_t>& word) {
  if (word.exchange(1) == 0) syscall(SYS_futex, &word, FUTEX_WAKE_PRIVATE, 1, nullptr, nullptr, 0);
}

}  // namespace

Courier::Courier(int device)
    : device_(device), slots_(std::make_unique_for_overwrite<std::array<Slot, kSlotCount>>()) {
  std::promise<pid_t> started;
  std::future<pid_t> id = started.get_future();
  thread_ = std::jthread([this, started = std::move(started)]() mutable {
    started.set_value(gettid());
    run();
  });
  const pid_t started_id = id.get();
  const sched_param none{};
  if (pthread_setschedparam(thread_.native_handle(), SCHED_IDLE, &none) == 0) {
    thread_id_ = started_id;
  }
}

Courier::~Courier() {
  // So that it ends at once on busy cores too. Only root may.
  const sched_param none{};
  pthread_setschedparam(thread_.native_handle(), SCHED_OTHER, &none);
  ending_ = true;
  raise_and_wake(awake_);
}

bool Courier::post(Message reply) {
  const std::lock_guard lock(mutex_);
  if (posted_ - sent_ == kSlotCount) return false;
  Slot& slot = (*slots_)[posted_ % kSlotCount];
  slot.size_bytes = 0;
  for (const iovec& piece : reply) {
    if (piece.iov_len > slot.bytes.size() - slot.size_bytes) return false;
    if (piece.iov_len > 0) std::memcpy(&slot.bytes[slot.size_bytes], piece.iov_base, piece.iov_len);
    slot.size_bytes += piece.iov_len;
  }
  slot.posted_at = Clock::now();
  ++posted_;
  raise_and_wake(awake_);
  return true;
}

bool Courier::flush(Clock::time_point time) {
  const std::lock_guard lock(mutex_);
  bool was_waiting = false;
  for (uint64_t number = sent_; number < posted_; ++number) {
    if ((*slots_)[number % kSlotCount].posted_at < time && write_slot(number)) was_waiting = true;
  }
  return was_waiting;
}

// This fails only if the request has been answered already, or the mount has gone.
bool Courier::write_slot(uint64_t number) {
  const Slot& slot = (*slots_)[number % kSlotCount];
  return write(device_, slot.bytes.data(), slot.size_bytes) > 0;
}

void Courier::run() {
  while (!ending_) {
    if (sent_ < posted_) {
      // Since Linux 6.12 a thread that has just gone to sleep stays on the core's queue until the
      // next scheduling decision, and the core would not pass for idle.
      std::this_thread::yield();
      write_slot(sent_);
      ++sent_;
    } else if (awake_.exchange(0) == 0) {
      sleep_while_zero(awake_);
    }
  }
}

}  // namespace dictfs::fs::fuse
