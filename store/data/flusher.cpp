#include "store/data/flusher.h"

#include <cerrno>

namespace dictfs::store {
namespace {

constexpr size_t kRetryPages = 64;

}  // namespace

Flusher::Flusher(Metadata& metadata, WriteBuffer& buffer, WindowWriter& writer, WorkerPool& workers,
                 Health& health, Limits limits)
    : metadata_(metadata),
      buffer_(buffer),
      writer_(writer),
      workers_(workers),
      health_(health),
      limits_(limits),
      installer_(std::min<size_t>(workers.thread_count(), 1)) {}

bool Flusher::has_older_than(uint64_t arrival) {
  const MetadataReader reader(metadata_);
  return buffer_.has_older_than(arrival);
}

size_t Flusher::due_pages() {
  if (pauses_ > 0 || active_windows_ >= limits_.max_windows || buffer_.waiting_count() == 0 ||
      !health_.writable())
    return 0;
  if (is_backed_up_)
    return active_windows_ == 0 && std::exchange(may_retry_, false) ? kRetryPages : 0;
  if (buffer_.waiting_count() >= limits_.window_pages) return limits_.window_pages;
  const MetadataReader reader(metadata_);
  return buffer_.has_waiting_older_than(wanted_below_) ? limits_.window_pages : 0;
}

// The analysis cannot follow a lock that is passed in.
void Flusher::start_windows(Lock& lock) DICTFS_LOCKING(no_thread_safety_analysis) {
  while (const size_t count = due_pages()) {
    const bool is_behind =
        active_windows_ > 0 || buffer_.waiting_count() >= 2 * limits_.window_pages;
    const Pace pace = is_behind || waiters_ > 0 ? Pace::full : Pace::easy;
    std::vector<BufferedPage> pages;
    {
      const Transaction taking(metadata_);
      pages = buffer_.take(count);
    }
    ++active_windows_;
    lock.unlock();
    workers_.post([this, pace, taken = std::move(pages)]() mutable {
      installer_.post([this, window = writer_.encode(std::move(taken), pace, true)] {
        try {
          install(*window);
        } catch (const Error&) {
          return;  // The pages are back in the buffer. Whoever needs them stored gets an error.
        }
      });
    });
    lock.lock();
  }
}

void Flusher::install(WindowWriter::Window& window) {
  std::optional<Error> failure;
  try {
    health_.watch([&] { writer_.install(window); });
  } catch (const Error& error) {
    failure = error;
  } catch (const std::bad_alloc&) {
    failure = Error::io(ENOMEM, "cannot compress");
    health_.fail(*failure);
  }
  Lock lock(mutex_);
  is_backed_up_ = failure.has_value();
  failures_ += failure ? 1 : 0;
  may_retry_ = false;
  --active_windows_;
  progress_.notify_all();
  start_windows(lock);
  if (failure) throw Error(*failure);
}

void Flusher::start_due_windows() {
  if (buffer_.waiting_count() < limits_.window_pages) return;
  Lock lock(mutex_);
  start_windows(lock);
}

void Flusher::ask_for_all() {
  wanted_below_ = buffer_.next_arrival();
  may_retry_ = true;
}

void Flusher::hurry(std::chrono::milliseconds patience) {
  const auto deadline = std::chrono::steady_clock::now() + patience;
  Lock lock(mutex_);
  ask_for_all();
  const uint64_t arrival = wanted_below_;
  ++waiters_;
  start_windows(lock);
  while (active_windows_ > 0 && has_older_than(arrival) && lock.wait(progress_, deadline)) {
  }
  --waiters_;
}

void Flusher::wait_until(const std::function<bool()>& done) {
  Lock lock(mutex_);
  const uint64_t failures = failures_;
  ++waiters_;
  while (!done() && failures_ == failures && health_.writable()) {
    // Full windows start by themselves. Asking for more would break up a writer's next one.
    if (active_windows_ == 0) ask_for_all();
    start_windows(lock);
    if ((active_windows_ > 0 || pauses_ > 0) && !done()) lock.wait(progress_);
  }
  --waiters_;
  if (done()) return;
  health_.require_sound();
  health_.require_writable();
  throw full_disk_error();
}

void Flusher::drain() {
  Lock lock(mutex_);
  ask_for_all();
  const uint64_t arrival = wanted_below_;
  lock.unlock();
  wait_until([&] { return !has_older_than(arrival); });
}

void Flusher::drain(InodeId inode, PageRange range) {
  for (Lock lock(mutex_);;) {
    std::vector<BufferedPage> pages;
    {
      const Transaction taking(metadata_);
      if (buffer_.first_from(inode, range.first).value_or(range.end) >= range.end) return;
      require_not_parked(buffer_, inode);
      health_.require_writable();
      if (pauses_ == 0) pages = buffer_.take(inode, range.first, range.end, limits_.window_pages);
    }
    if (pages.empty()) {
      lock.wait(progress_);
      continue;
    }
    ++active_windows_;
    lock.unlock();
    install(*writer_.encode(std::move(pages), Pace::full));
    lock.lock();
  }
}

void Flusher::write_now(std::vector<BufferedPage> pages) {
  Lock lock(mutex_);
  while (pauses_ > 0) lock.wait(progress_);
  ++active_windows_;
  lock.unlock();
  install(*writer_.encode(std::move(pages), Pace::full));
}

std::shared_ptr<const void> Flusher::pause() {
  Lock lock(mutex_);
  ++pauses_;
  while (active_windows_ > 0) lock.wait(progress_);
  return {this, [this](const void*) {
            Lock resuming(mutex_);
            --pauses_;
            progress_.notify_all();
            start_windows(resuming);
          }};
}

void Flusher::stop() {
  Lock lock(mutex_);
  ++pauses_;
  while (active_windows_ > 0) lock.wait(progress_);
  lock.unlock();
  installer_.join();
}

}  // namespace dictfs::store
