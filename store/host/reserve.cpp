#include "store/host/reserve.h"

#include "store/host/layout.h"

namespace dictfs::store {
namespace {

// Growing by more than is asked keeps most calls of hold() away from the host.
constexpr uint64_t kGrowthBytes = 4 * kMiB;
constexpr uint64_t kSmallestShareBytes = 256 * kKiB;

}  // namespace

bool fits(const std::function<void()>& write) {
  try {
    write();
    return true;
  } catch (const Error& error) {
    if (!error.is_out_of_space()) throw;
    return false;
  }
}

bool Reserve::hold(uint64_t bytes) {
  if (bytes <= held_bytes_) return true;
  const std::lock_guard lock(mutex_);
  return bytes <= held_bytes_ || grow(bytes + kGrowthBytes) || grow(bytes);
}

bool Reserve::grow(uint64_t bytes) {
  const bool grown = fits([&] {
    if (!file_) {
      file_ = directory_.open(kReserveFile, OpenMode::write);
      directory_.remove(kReserveFile);
      held_bytes_ = file_->size_bytes();
    }
    file_->allocate(bytes);
  });
  if (grown) {
    held_bytes_ = std::max<uint64_t>(bytes, held_bytes_);
  } else if (file_) {
    file_->truncate(held_bytes_);  // A failed allocation keeps the blocks that it did get.
  }
  return grown;
}

void Reserve::shrink_to(uint64_t bytes) {
  const std::lock_guard lock(mutex_);
  if (bytes >= held_bytes_) return;
  held_bytes_ = bytes;
  file_->truncate(bytes);
}

void Reserve::release() {
  held_bytes_ = 0;
  if (file_) file_->truncate(0);
  directory_.remove(kReserveFile);
}

void Reserve::leave_behind(uint64_t bytes) {
  const std::lock_guard lock(mutex_);
  release();
  if (bytes > 0) fits([&] { directory_.open(kReserveFile, OpenMode::write)->allocate(bytes); });
}

void Reserve::spend_on(const std::function<void()>& write) {
  if (fits(write)) return;
  // Held through the further attempts, so that hold() cannot take the space back first.
  const std::lock_guard lock(mutex_);
  // By halves, since whatever is filling the disk will take all that this write leaves.
  while (held_bytes_ > kSmallestShareBytes) {
    held_bytes_ = held_bytes_ / 2;
    file_->truncate(held_bytes_);
    if (fits(write)) return;
  }
  release();
  write();
}

}  // namespace dictfs::store
