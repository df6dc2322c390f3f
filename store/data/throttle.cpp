#include "store/data/throttle.h"

#include <algorithm>
#include <thread>

namespace dictfs::store {
namespace {

// Room for what a writer that is held has in the kernel's cache already.
constexpr size_t kBurstWindows = 5;
constexpr size_t kSlowWindows = 2;
// A write of up to this size may go a window past the bound.
constexpr size_t kSmallWritePages = 16;
// The pause for each page halfway through the slow stretch, and at most.
constexpr double kMiddlePauseMicroseconds = 20;
constexpr double kMaxPauseMicroseconds = 1000;

}  // namespace

Throttle::Throttle(Metadata& metadata, WriteBuffer& buffer, Flusher& flusher, Health& health)
    : metadata_(metadata),
      buffer_(buffer),
      flusher_(flusher),
      health_(health),
      window_pages_(flusher.limits().window_pages),
      busy_pages_((flusher.limits().max_windows + 1) * window_pages_),
      slow_pages_(busy_pages_ + kBurstWindows * window_pages_),
      full_pages_(slow_pages_ + kSlowWindows * window_pages_) {}

void Throttle::admit(size_t pages) {
  const size_t count = buffer_.page_count();
  if (count < slow_pages_) return;
  const size_t bound = full_pages_ + (pages <= kSmallWritePages ? window_pages_ : 0);
  if (count >= bound) {
    flusher_.wait_until([&] { return buffer_.page_count() < bound; });
  } else if (pages <= window_pages_ / 16) {
    const double room = static_cast<double>(full_pages_ - std::min(count, full_pages_ - 1));
    const double pause =
        std::min(kMiddlePauseMicroseconds * static_cast<double>(count - slow_pages_) / room,
                 kMaxPauseMicroseconds);
    std::this_thread::sleep_for(
        std::chrono::duration<double, std::micro>(pause * static_cast<double>(pages)));
  }
}

bool Throttle::is_ahead(InodeId inode) {
  return turns_.is_awaited(inode) || fills_buffer(inode);
}

bool Throttle::fills_buffer(InodeId inode) {
  // When nothing drains, the next write is better refused than held.
  if (buffer_.page_count() < busy_pages_ || flusher_.is_backed_up() || !health_.writable())
    return false;
  const MetadataReader reader(metadata_);
  return buffer_.page_count(inode) >= window_pages_;
}

void Throttle::in_turn(InodeId inode, FunctionRef<void()> write) {
  const FileLocks::Held turn(turns_, inode);
  try {
    if (fills_buffer(inode)) flusher_.wait_until([&] { return !fills_buffer(inode); });
  } catch (const Error& error) {
    // The write itself is refused, if the disk is still full or the store has failed.
    if (error.kind() != Error::Kind::refused) throw;
  }
  write();
}

}  // namespace dictfs::store
