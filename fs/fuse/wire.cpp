#include "fs/fuse/wire.h"

#include <linux/fuse.h>
#include <sys/sysmacros.h>

#include <algorithm>
#include <array>
#include <climits>
#include <cstddef>
#include <cstring>

namespace dictfs::fs::fuse {
namespace {

// Not in the headers of older kernels.
constexpr uint32_t kTmpfileOpcode = 51;
constexpr uint32_t kStatxOpcode = 52;
struct StatxReply {
  uint64_t cache_seconds = 0;
  std::array<uint64_t, 3> unused{};
  struct statx facts {};
};
static_assert(sizeof(StatxReply) == 288);

statx_timestamp stamp_of(timespec time) {
  return {.tv_sec = time.tv_sec, .tv_nsec = static_cast<uint32_t>(time.tv_nsec)};
}

// Older kernels send shorter forms, whose missing fields count as zero.
template <typename Fields>
Fields fields_of(ByteView bytes) {
  Fields fields{};
  std::memcpy(&fields, bytes.data(), std::min(bytes.size(), sizeof fields));
  return fields;
}

template <typename Transfer>
bool is_streaming(const Transfer& transfer) {
  return transfer.size >= 64 * kKiB && transfer.offset >= kMiB;
}

}  // namespace

RequestSummary summarize(ByteView request) {
  const auto header = fields_of<fuse_in_header>(request);
  const ByteView body = request.subspan(std::min(request.size(), sizeof header));
  RequestSummary summary{.caller = static_cast<pid_t>(header.pid),
                         .is_unnamed_create = header.opcode == kTmpfileOpcode,
                         .is_statx = header.opcode == kStatxOpcode};
  if (header.opcode == FUSE_READ) {
    summary.is_streaming = is_streaming(fields_of<fuse_read_in>(body));
  } else if (header.opcode == FUSE_WRITE) {
    const auto write = fields_of<fuse_write_in>(body);
    summary.is_streaming = is_streaming(write);
    summary.is_unprivileged_write = (write.write_flags & FUSE_WRITE_KILL_SUIDGID) != 0;
  } else if (header.opcode == FUSE_INIT) {
    summary.offers_privilege_dropping =
        (fields_of<fuse_init_in>(body).flags & FUSE_HANDLE_KILLPRIV_V2) != 0;
  }
  return summary;
}

void translate(MutableBytes request) {
  auto header = fields_of<fuse_in_header>(request);
  if (header.opcode != kTmpfileOpcode && header.opcode != kStatxOpcode) return;
  header.opcode = header.opcode == kTmpfileOpcode ? FUSE_CREATE : FUSE_GETATTR;
  std::memcpy(request.data(), &header, std::min(request.size(), sizeof header));
}

Bytes statx_reply(const struct stat& facts, std::optional<timespec> born, uint64_t cache_seconds) {
  StatxReply reply{.cache_seconds = cache_seconds};
  struct statx& out = reply.facts;
  out.stx_mask = STATX_BASIC_STATS | (born ? STATX_BTIME : 0);
  out.stx_blksize = facts.st_blksize;
  out.stx_nlink = facts.st_nlink;
  out.stx_uid = facts.st_uid;
  out.stx_gid = facts.st_gid;
  out.stx_mode = facts.st_mode;
  out.stx_ino = facts.st_ino;
  out.stx_size = facts.st_size;
  out.stx_blocks = facts.st_blocks;
  out.stx_atime = stamp_of(facts.st_atim);
  out.stx_btime = stamp_of(born.value_or(timespec{}));
  out.stx_ctime = stamp_of(facts.st_ctim);
  out.stx_mtime = stamp_of(facts.st_mtim);
  out.stx_rdev_major = major(facts.st_rdev);
  out.stx_rdev_minor = minor(facts.st_rdev);
  Bytes bytes(sizeof reply);
  std::memcpy(bytes.data(), &reply, sizeof reply);
  return bytes;
}

// A request may ask for 256 of the host's pages, which with pages of 16 KiB is 1,024 of ours.
ReplyBody::ReplyBody(std::span<const ByteView> views) {
  // The header takes one piece, and the copy another.
  constexpr size_t kMaxViews = IOV_MAX - 2;
  pieces_.reserve(std::min(views.size(), kMaxViews) + 1);
  for (const ByteView view : views) {
    size_bytes_ += view.size();
    if (pieces_.size() < kMaxViews) {
      pieces_.push_back({const_cast<uint8_t*>(view.data()), view.size()});
    } else {
      joined_.insert(joined_.end(), view.begin(), view.end());
    }
  }
  if (!joined_.empty()) pieces_.push_back({joined_.data(), joined_.size()});
}

bool is_reply(Message message) {
  return static_cast<const fuse_out_header*>(message[0].iov_base)->unique != 0;
}

void accept_privilege_dropping(Message reply) {
  if (reply.size() != 2 || reply[1].iov_len < offsetof(fuse_init_out, max_background)) return;
  static_cast<fuse_init_out*>(reply[1].iov_base)->flags |= FUSE_HANDLE_KILLPRIV_V2;
}

}  // namespace dictfs::fs::fuse
