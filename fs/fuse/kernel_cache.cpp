#include "fs/fuse/kernel_cache.h"

#include <poll.h>

#include <thread>

#include "fs/fuse/request.h"

namespace dictfs::fs::fuse {
namespace {

// Each waiter ties up a thread and needs another to take the writes. A few can be spared.
constexpr int kSpareThreads = 6;
constexpr int kMaxWaiters = 256;
// That of Linux 6.16, from which on invalidating a page waits for a write that is on its way.
constexpr unsigned kWaitingProtocol = 44;
constexpr auto kQuietPause = std::chrono::microseconds(100);
constexpr int kMaxQuietChecks = 5000;

}  // namespace

void KernelCache::attach(fuse_session* session, std::function<void()> add_thread) {
  session_ = session;
  add_thread_ = std::move(add_thread);
}

void KernelCache::set_protocol(unsigned minor_version) {
  invalidation_waits_ = minor_version >= kWaitingProtocol;
}

// The kernel answers ENOENT for what it has not cached, which is as good as success.

void KernelCache::status_changed(FileId file) {
  fuse_lowlevel_notify_inval_inode(session_, file.bits(), -1, 0);
}

void KernelCache::content_changed(FileId file) {
  fuse_lowlevel_notify_inval_inode(session_, file.bits(), 0, 0);
}

// A kernel that caches writes takes no size from a reply, but does from data stored past the end.
void KernelCache::size_grew(FileId file, uint64_t size_bytes) {
  uint8_t zero = 0;
  fuse_bufvec last{.count = 1, .buf = {{.size = 1, .mem = &zero}}};
  fuse_lowlevel_notify_store(session_, file.bits(), static_cast<off_t>(size_bytes - 1), &last, {});
}

void KernelCache::name_changed(FileId directory, std::string_view name) {
  const std::string terminated(name);
  fuse_lowlevel_notify_inval_entry(session_, directory.bits(), terminated.c_str(), name.size());
  content_changed(directory);
}

bool KernelCache::make_up_for(int waiters) {
  if (waiters > kMaxWaiters) return false;
  for (int added = added_threads_; kSpareThreads + added < waiters; added = added_threads_) {
    if (added_threads_.compare_exchange_strong(added, added + 1)) add_thread_();
  }
  return true;
}

bool KernelCache::is_quiet() const {
  pollfd requests{.fd = fuse_session_fd(session_), .events = POLLIN};
  return poll(&requests, 1, 0) == 0 && writes_ == 0;
}

bool KernelCache::write_back(FileId file, uint64_t offset, uint64_t end) {
  const Tally waiter(waiters_);
  if (!make_up_for(waiter.place())) return false;
  const uint64_t length = end == UINT64_MAX ? 0 : end - offset;
  fuse_lowlevel_notify_inval_inode(session_, file.bits(), static_cast<off_t>(offset),
                                   static_cast<off_t>(length));
  if (invalidation_waits_) return true;
  for (int checks = 0, quiet = 0; checks < kMaxQuietChecks; ++checks) {
    quiet = is_quiet() ? quiet + 1 : 0;
    if (quiet == 2) return true;
    std::this_thread::sleep_for(kQuietPause);
  }
  return false;
}

}  // namespace dictfs::fs::fuse
