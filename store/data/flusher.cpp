#include "store/data/flusher.h"

namespace dictfs::store {

Flusher::Flusher(WriteBuffer& buffer, WindowWriter& writer, WorkerPool& workers, Health& health,
                 size_t window_pages, size_t max_windows)
    : buffer_(buffer),
      writer_(writer),
      workers_(workers),
      health_(health),
      window_pages_(window_pages),
      max_windows_(max_windows) {}

void Flusher::start_full_window() {
  if (buffer_.waiting_count() < window_pages_ || !health_.writable()) return;
  std::unique_lock lock(mutex_);
  if (!may_start() || buffer_.waiting_count() < window_pages_) return;
  const bool is_behind = active_windows_ > 0 || buffer_.waiting_count() >= 2 * window_pages_;
  const Pace pace = is_behind || waiters_ > 0 ? Pace::full : Pace::easy;
  begin_window();
  lock.unlock();
  workers_.post([this, pace] {
    try {
      write_window(pace);
    } catch (const Error&) {
      return;  // The pages are back in the buffer. Whoever needs them stored will get the error.
    }
  });
}

void Flusher::wait_for_room() {
  const auto has_room = [&] { return buffer_.page_count() < (max_windows_ + 1) * window_pages_; };
  if (!has_room()) flush_until(has_room);
}

void Flusher::flush_until(const std::function<bool()>& done) {
  std::unique_lock lock(mutex_);
  while (!done()) {
    health_.require_sound();
    if (may_start() && buffer_.waiting_count() > 0) {
      begin_window();
      lock.unlock();
      write_window(Pace::full);
      lock.lock();
    } else if (active_windows_ > 0) {
      ++waiters_;
      progress_.wait(lock);
      --waiters_;
    }
  }
}

void Flusher::begin_window() {
  ++active_windows_;
  taking_ = true;
}

void Flusher::write_window(Pace pace) {
  const auto change = [&](auto what) {
    const std::lock_guard lock(mutex_);
    what();
    progress_.notify_all();
  };
  const std::vector<BufferedPage> pages = writer_.take(window_pages_);
  change([&] { taking_ = false; });
  start_full_window();
  try {
    health_.watch([&] { writer_.write(pages, pace, [&] { change([] {}); }); });
  } catch (...) {
    change([&] { --active_windows_; });
    throw;
  }
  change([&] { --active_windows_; });
  start_full_window();
}

}  // namespace dictfs::store
