#include "store/host/polled_read.h"

#include <fcntl.h>
#include <sys/uio.h>

#include <atomic>
#include <cerrno>
#include <chrono>

namespace dictfs::store {
namespace {

constexpr auto kLongestPoll = std::chrono::microseconds(250);
// After two polls in vain, this many reads go without.
constexpr int kUnpolledReads = 64;

std::atomic<bool> polling = false;
// For the thread that has set `polling`.
bool last_poll_failed = false;
int unpolled_reads_left = 0;

// Adds to `done`. True if the rest is not in the host's cache.
bool read_cached(int fd, uint64_t offset, MutableBytes out, size_t& done) {
  while (done < out.size()) {
    const iovec rest{&out[done], out.size() - done};
    const ssize_t count = preadv2(fd, &rest, 1, static_cast<off_t>(offset + done), RWF_NOWAIT);
    if (count <= 0) return count < 0 && errno == EAGAIN;
    done += count;
  }
  return false;
}

}  // namespace

size_t read_polling(int fd, uint64_t offset, MutableBytes out) {
  size_t done = 0;
  if (!read_cached(fd, offset, out, done) || polling.exchange(true)) return done;
  if (unpolled_reads_left > 0) {
    --unpolled_reads_left;
  } else {
    // Not every kernel starts the disk for a read that may not wait.
    posix_fadvise(fd, static_cast<off_t>(offset), static_cast<off_t>(out.size()),
                  POSIX_FADV_WILLNEED);
    const auto deadline = std::chrono::steady_clock::now() + kLongestPoll;
    bool failed = false;
    while (!failed && read_cached(fd, offset, out, done)) {
      failed = std::chrono::steady_clock::now() > deadline;
    }
    if (failed && last_poll_failed) unpolled_reads_left = kUnpolledReads;
    last_poll_failed = failed;
  }
  polling = false;
  return done;
}

}  // namespace dictfs::store
