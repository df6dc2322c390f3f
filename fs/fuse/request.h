// What the request handlers share. Only this folder sees libfuse's types.
#pragma once

#define FUSE_USE_VERSION 312
#include <fuse_lowlevel.h>

#include "fs/filesystem.h"
#include "fs/fuse/kernel_cache.h"
#include "fs/fuse/refused_writes.h"

namespace dictfs::fs::fuse {

// The state of one mount, as each request sees it.
struct Mount {
  Filesystem& filesystem;
  const std::string mount_point;
  std::string device;  // As Session::device().
  RefusedWrites refused_writes{filesystem.holds()};
  KernelCache kernel_cache{refused_writes};
  RequestLoop* loop = nullptr;
  // A kernel that caches writes keeps a file's times itself, and sends them when it sees fit.
  store::Times times = store::Times::update;
  bool lists_without_opening = false;
  bool reads_synchronously = false;
  bool drops_privileges = false;  // Or else the kernel does, by changing the mode.
};

inline Mount& mount_of(fuse_req_t request) {
  return *static_cast<Mount*>(fuse_req_userdata(request));
}

inline FileId file_of(fuse_ino_t node) {
  return FileId::from_bits(node);
}

// Logs the exception in flight, unless it is an ordinary refusal, and returns its errno.
int errno_of_current_exception(fuse_ino_t node);
void reply_with_current_exception(fuse_req_t request, fuse_ino_t node);

// Runs handler(filesystem), which replies, and replies with the errno if it throws instead.
template <typename Handler>
void serve(fuse_req_t request, fuse_ino_t node, Handler handler) {
  try {
    mount_of(request).filesystem.await_tree();
    handler(mount_of(request).filesystem);
  } catch (const std::exception&) {
    reply_with_current_exception(request, node);
  }
}

// The same, for a request whose reply is only success or an errno.
template <typename Handler>
void serve_plain(fuse_req_t request, fuse_ino_t node, Handler handler) {
  serve(request, node, [&](Filesystem& filesystem) {
    handler(filesystem);
    fuse_reply_err(request, 0);
  });
}

Caller caller_of(fuse_req_t request);

// A status as the kernel takes it, with how long it may be cached.
fuse_entry_param entry_of(Mount& mount, const Status& status);
// Each entry that reaches the kernel is a hold, until the kernel forgets it. Call this before the
// reply, and release the hold if that fails.
void hold_entry(Mount& mount, const fuse_entry_param& entry);

void add_name_handlers(fuse_lowlevel_ops& handlers);
void add_attribute_handlers(fuse_lowlevel_ops& handlers);
void add_file_handlers(fuse_lowlevel_ops& handlers);
void add_flag_handlers(fuse_lowlevel_ops& handlers);

// Readies `info` for a file that Holds::open() has accepted.
void describe_open_file(fuse_file_info& info);
bool is_writing(const fuse_file_info& info);
bool is_write_only(const fuse_file_info& info);

// Nothing changes behind the kernel's back without its being told.
inline constexpr double kCacheSeconds = 24 * 60 * 60;

}  // namespace dictfs::fs::fuse
