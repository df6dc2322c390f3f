// The few things in FUSE's raw messages that libfuse does not show or set.
#pragma once

#include <sys/stat.h>
#include <sys/types.h>
#include <sys/uio.h>

#include <optional>
#include <span>
#include <vector>

#include "base/bytes.h"

namespace dictfs::fs::fuse {

struct RequestSummary {
  pid_t caller = 0;           // A thread. 0 if the kernel asks on its own behalf.
  bool is_streaming = false;  // A large read or write far into a file, so seldom the only one.
  bool is_unprivileged_write = false;
  bool is_unnamed_create = false;          // O_TMPFILE. See translate().
  bool is_statx = false;                   // Likewise. It needs a statx_reply().
  bool offers_privilege_dropping = false;  // The first request of a mount may.
};

RequestSummary summarize(ByteView request);
// Turns a request that libfuse 3.14 does not know into one of the same layout that it does. Its
// handler tells the two apart by the summary, which must be taken first.
void translate(MutableBytes request);

Bytes statx_reply(const struct stat& facts, std::optional<timespec> born, uint64_t cache_seconds);

// A message to the kernel, header first.
using Message = std::span<const iovec>;

// What follows the header of a reply, in no more pieces than one writev() takes. It points into the
// views that it was made from.
class ReplyBody {
 public:
  explicit ReplyBody(std::span<const ByteView> views);
  ReplyBody(const ReplyBody&) = delete;
  ReplyBody& operator=(const ReplyBody&) = delete;

  std::span<const iovec> pieces() const { return pieces_; }
  size_t size_bytes() const { return size_bytes_; }

 private:
  std::vector<iovec> pieces_;
  Bytes joined_;  // A copy of the views for which there was no piece left.
  size_t size_bytes_ = 0;
};

// False for a notification.
bool is_reply(Message message);

// Amends the reply to a request that offers it: the server will clear set-ID bits itself. In
// return the kernel stops asking for security.capability before each write().
void accept_privilege_dropping(Message reply);

}  // namespace dictfs::fs::fuse
