#include "fs/fuse/request.h"

#include <fcntl.h>

#include <algorithm>
#include <cerrno>
#include <vector>

#include "base/log.h"

namespace dictfs::fs::fuse {
namespace {

constexpr uint64_t kStatBlockBytes = 512;
// The stored size of a file that is being written changes without a request.
constexpr double kOpenFileCacheSeconds = 1;

timespec to_timespec(store::Timestamp time) {
  return {time.seconds, time.nanoseconds};
}

// A crash can undo the making of a file, and another then gets its number. The birth time keeps a
// handle of the first from opening the second. The lowest byte is left for RefusedWrites.
uint32_t first_generation(const Status& status) {
  const auto& born = status.inode.born;
  if (!born || status.id == kRoot) return 0;
  const uint64_t nanoseconds =
      static_cast<uint64_t>(born->seconds) * 1'000'000'000 + born->nanoseconds;
  // Multiplying spreads a coarse clock's ticks over the bits that are kept.
  return static_cast<uint32_t>(nanoseconds * 0x9e3779b97f4a7c15 >> 40) << 8;
}

}  // namespace

int errno_of_current_exception(fuse_ino_t node) {
  try {
    throw;
  } catch (const Error& error) {
    if (error.kind() == Error::Kind::refused || error.is_out_of_space()) return error.code();
    log_error("inode {}: {}; unmount and run \"dictfs fsck\"", number(file_of(node).inode),
              error.what());
    // The host's errno is about the store's files, and would mislead about the user's.
    return EIO;
  } catch (const std::bad_alloc&) {
    return ENOMEM;
  } catch (const std::exception& error) {
    log_error("inode {}: internal error: {}", number(file_of(node).inode), error.what());
    return EIO;
  }
}

void reply_with_current_exception(fuse_req_t request, fuse_ino_t node) {
  // The rows of a file that a receive has removed are missing for a good reason.
  const bool is_stale = mount_of(request).refused_writes.is_superseded(file_of(node));
  fuse_reply_err(request, is_stale ? ESTALE : errno_of_current_exception(node));
}

Caller caller_of(fuse_req_t request) {
  const fuse_ctx* context = fuse_req_ctx(request);
  const auto has_group = [request](uint32_t gid) {
    std::vector<gid_t> groups(std::max(fuse_req_getgroups(request, 0, nullptr), 0));
    fuse_req_getgroups(request, static_cast<int>(groups.size()), groups.data());
    return std::ranges::count(groups, gid) > 0;
  };
  return {context->uid, context->gid, context->umask, has_group};
}

fuse_entry_param entry_of(Mount& mount, const Status& status) {
  const store::Inode& inode = status.inode;
  fuse_entry_param entry{
      .ino = status.id.bits(), .attr_timeout = kCacheSeconds, .entry_timeout = kCacheSeconds};
  struct stat& facts = entry.attr;
  entry.generation = first_generation(status);
  facts.st_ino = status.id.bits();
  facts.st_mode = inode.mode;
  facts.st_nlink = inode.links;
  facts.st_uid = inode.uid;
  facts.st_gid = inode.gid;
  facts.st_rdev = inode.device;
  facts.st_size = static_cast<off_t>(inode.size);
  facts.st_blksize = kPageBytes;
  facts.st_atim = to_timespec(inode.accessed);
  facts.st_mtim = to_timespec(inode.modified);
  facts.st_ctim = to_timespec(inode.changed);
  if (!inode.is_regular()) return entry;

  // Programs take a file without blocks for one hole, so one that may have data never shows none:
  // not while the kernel may hold writes for it, nor from a cache that outlived its opening.
  const bool has_writers = mount.filesystem.holds().has_writers(status.id);
  const uint64_t blocks = divide_up(inode.stored_bytes + status.buffered_bytes, kStatBlockBytes);
  facts.st_blocks = static_cast<blkcnt_t>(
      std::max<uint64_t>(blocks, has_writers || inode.data_pages > 0 ? 1 : 0));
  if (has_writers) {
    entry.attr_timeout = kOpenFileCacheSeconds;
  } else if (status.id.is_live() && (facts.st_blocks == 0 || status.buffered_bytes > 0)) {
    entry.attr_timeout = 0;
  }
  const RefusedWrites::Standing standing = mount.refused_writes.standing(status.id);
  entry.generation |= standing.generation;
  if (standing.is_in_doubt) entry.attr_timeout = 0;
  return entry;
}

void hold_entry(Mount& mount, const fuse_entry_param& entry) {
  mount.filesystem.holds().retain(file_of(entry.ino));
  mount.refused_writes.note_entry(file_of(entry.ino), static_cast<uint8_t>(entry.generation));
}

void describe_open_file(fuse_file_info& info) {
  info.fh = info.flags & O_ACCMODE;
  info.keep_cache = 1;
}

bool is_writing(const fuse_file_info& info) {
  return (info.flags & O_ACCMODE) != O_RDONLY;
}

bool is_write_only(const fuse_file_info& info) {
  return info.fh == O_WRONLY;
}

}  // namespace dictfs::fs::fuse
