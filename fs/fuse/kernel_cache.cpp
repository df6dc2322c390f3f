#include "fs/fuse/kernel_cache.h"

#include <poll.h>

#include <thread>

#include "fs/fuse/request.h"
#include "fs/fuse/request_loop.h"

namespace dictfs::fs::fuse {
namespace {

// That of Linux 6.16, from which on invalidating a page waits for a write that is on its way.
constexpr unsigned kWaitingProtocol = 44;
constexpr auto kQuietPause = std::chrono::microseconds(100);
constexpr int kMaxQuietChecks = 5000;
// Dropping a page waits for a read of it, which the kernel does not send while too many requests
// are unanswered. So this must stay below that limit.
constexpr int kMaxHeldReplies = 8;

}  // namespace

void KernelCache::attach(fuse_session* session, RequestLoop& loop) {
  session_ = session;
  loop_ = &loop;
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

// A kernel that caches writes takes a smaller size, or other times, only with a new inode.
void KernelCache::file_replaced(FileId file) {
  refused_writes_.supersede(file.inode);
}

void KernelCache::finish_direct_write(FileId file, uint64_t offset, size_t length,
                                      FunctionRef<void()> reply) {
  const Tally tally(held_replies_);
  const bool can_hold_reply = held_replies_ <= kMaxHeldReplies;
  if (!can_hold_reply) reply();
  loop_->wait_for_requests([&] {
    fuse_lowlevel_notify_inval_inode(session_, file.bits(), static_cast<off_t>(offset),
                                     static_cast<off_t>(length));
  });
  if (can_hold_reply) reply();
}

bool KernelCache::becomes_quiet() const {
  for (int checks = 0, quiet = 0; checks < kMaxQuietChecks; ++checks) {
    pollfd requests{.fd = fuse_session_fd(session_), .events = POLLIN};
    quiet = poll(&requests, 1, 0) == 0 && writes_ == 0 ? quiet + 1 : 0;
    if (quiet == 2) return true;
    std::this_thread::sleep_for(kQuietPause);
  }
  return false;
}

bool KernelCache::write_back(FileId file, uint64_t offset, uint64_t end) {
  const uint64_t length = end == UINT64_MAX ? 0 : end - offset;
  bool arrived = false;
  loop_->wait_for_requests([&] {
    fuse_lowlevel_notify_inval_inode(session_, file.bits(), static_cast<off_t>(offset),
                                     static_cast<off_t>(length));
    arrived = invalidation_waits_ || becomes_quiet();
  });
  return arrived;
}

}  // namespace dictfs::fs::fuse
