// Requests about open files. There are no handlers for locks, which leaves them to the kernel, nor
// for flush: the kernel sends a file's dirty pages at close() either way.
#include <fcntl.h>

#include <algorithm>
#include <cerrno>
#include <vector>

#include "fs/fuse/request.h"
#include "fs/fuse/request_loop.h"
#include "fs/fuse/take_back.h"

namespace dictfs::fs::fuse {
namespace {

// The reply counts bytes in 32 bits.
constexpr size_t kMaxCopyBytes = 1024 * kMiB;
constexpr size_t kLargeWriteBytes = 512 * kKiB;

void on_open(fuse_req_t request, fuse_ino_t node, fuse_file_info* info) {
  serve(request, node, [&](Filesystem& filesystem) {
    Mount& mount = mount_of(request);
    const FileId file = file_of(node);
    require_current_inode(mount, file);
    filesystem.holds().open(file, is_writing(*info));
    try {
      if (mount.refused_writes.is_outdated(file)) throw Error::refused(ESTALE);
      if (is_writing(*info))
        filesystem.contents().admit_writer(file.inode, (info->flags & O_APPEND) != 0);
    } catch (const std::exception&) {
      filesystem.holds().close(file, is_writing(*info));
      throw;
    }
    describe_open_file(*info);
    if (mount.refused_writes.has_stale_pages(file)) info->keep_cache = 0;
    if (fuse_reply_open(request, info) != 0) filesystem.holds().close(file, is_writing(*info));
  });
}

void on_release(fuse_req_t request, fuse_ino_t node, fuse_file_info* info) {
  serve_plain(request, node, [&](Filesystem& filesystem) {
    filesystem.holds().close(file_of(node), is_writing(*info));
    // The kernel keeps its inode, and so its hold, until it has the reply.
    if (is_writing(*info)) take_back_refused_writes(mount_of(request), file_of(node));
  });
}

void on_read(fuse_req_t request, fuse_ino_t node, size_t size, off_t offset, fuse_file_info* info) {
  serve(request, node, [&](Filesystem& filesystem) {
    // Only a direct read names its owner.
    if (info->lock_owner == 0) filesystem.holds().note_cached_read(file_of(node));
    filesystem.store().read(file_of(node), offset, size, [&](std::span<const ByteView> views) {
      const ReplyBody body(views);
      // The kernel would fill the rest with zeros, up to the size that it believes in.
      if (body.size_bytes() < size && mount_of(request).refused_writes.is_outdated(file_of(node))) {
        fuse_reply_err(request, EIO);
      } else {
        fuse_reply_iov(request, body.pieces().data(), static_cast<int>(body.pieces().size()));
      }
    });
  });
}

// A write through the cache has its pages locked, so that dropping them would wait for ever.
bool is_direct(const fuse_file_info& info) {
  return info.writepage == 0 && (info.flags & O_DIRECT) != 0 && info.lock_owner != 0;
}

bool leaves_gap(Mount& mount, InodeId id, uint64_t offset) {
  return offset > 0 && offset > mount.filesystem.browser().status({id}).inode.size;
}

void write_now(Mount& mount, InodeId id, uint64_t offset, ByteView data) {
  mount.filesystem.contents().admit_write(id, offset, data);
  mount.filesystem.store().write(id, offset, data, mount.times, store::Pacing::by_caller);
}

// For pages from the kernel's cache, whose writer has been told that all went well.
void write_back(Mount& mount, InodeId id, uint64_t offset, ByteView data) {
  try {
    const int code = mount.refused_writes.standing_error({id});
    if (code != 0 && leaves_gap(mount, id, offset)) throw Error::refused(code);
    write_now(mount, id, offset, data);
  } catch (const std::exception&) {
    const int code =
        mount.refused_writes.note(id, offset + data.size(), errno_of_current_exception(number(id)));
    mount.kernel_cache.status_changed({id});
    throw Error::refused(code);
  }
}

// Requests that wait in the kernel's queue hold up those of all other files. So a large one waits
// its turn here, with a thread to take its place. Small ones could be any number, and wait only so
// as not to pass the file's end out of order. Either way a stale status has the program's next
// write() ask for it, and that is held.
void write_at_pace(Mount& mount, InodeId id, uint64_t offset, ByteView data, bool is_write_back) {
  store::Store& store = mount.filesystem.store();
  const bool is_ahead = store.is_ahead(id);
  if (is_ahead && is_write_back) mount.kernel_cache.status_changed({id});
  const auto write = [&] {
    is_write_back ? write_back(mount, id, offset, data) : write_now(mount, id, offset, data);
  };
  const bool waits =
      is_write_back ? data.size() >= kLargeWriteBytes || leaves_gap(mount, id, offset) : is_ahead;
  if (!waits || !mount.loop->wait_for_requests([&] { store.in_turn(id, write); })) write();
}

void on_write(fuse_req_t request, fuse_ino_t node, const char* data, size_t size, off_t offset,
              fuse_file_info* info) {
  serve(request, node, [&](Filesystem& filesystem) {
    Mount& mount = mount_of(request);
    const auto tally = mount.kernel_cache.count_write();
    const InodeId id = changeable(file_of(node));
    if (mount.drops_privileges && RequestLoop::current_request().is_unprivileged_write &&
        filesystem.attributes().drop_privileges({id}, caller_of(request))) {
      mount.kernel_cache.status_changed({id});
    }
    write_at_pace(mount, id, offset, as_bytes({data, size}), info->writepage != 0);
    const auto reply = [&] { fuse_reply_write(request, size); };
    if (is_direct(*info) && filesystem.holds().was_cached_while_written(id)) {
      mount.kernel_cache.finish_direct_write({id}, offset, size, reply);
    } else {
      reply();
    }
  });
}

void on_fsync(fuse_req_t request, fuse_ino_t node, int /*data_only*/, fuse_file_info* /*info*/) {
  serve_plain(request, node,
              [&](Filesystem& filesystem) { filesystem.store().sync(file_of(node)); });
}

void on_fallocate(fuse_req_t request, fuse_ino_t node, int mode, off_t offset, off_t length,
                  fuse_file_info* /*info*/) {
  serve_plain(request, node, [&](Filesystem& filesystem) {
    filesystem.contents().allocate(file_of(node), mode, offset, length, mount_of(request).times);
  });
}

void on_lseek(fuse_req_t request, fuse_ino_t node, off_t offset, int whence,
              fuse_file_info* /*info*/) {
  serve(request, node, [&](Filesystem& filesystem) {
    const auto write_back = [&](uint64_t from, uint64_t end) {
      // EINVAL sends programs to plain reading, where a wrong answer would lose their data.
      if (!mount_of(request).kernel_cache.write_back(file_of(node), from, end)) {
        throw Error::refused(EINVAL);
      }
    };
    const uint64_t found = filesystem.contents().seek(file_of(node), offset, whence, write_back);
    fuse_reply_lseek(request, static_cast<off_t>(found));
  });
}

void on_copy_file_range(fuse_req_t request, fuse_ino_t source, off_t source_offset,
                        fuse_file_info* /*source_info*/, fuse_ino_t node, off_t offset,
                        fuse_file_info* /*info*/, size_t length, int /*flags*/) {
  serve(request, node, [&](Filesystem& filesystem) {
    filesystem.contents().admit_copy_into(changeable(file_of(node)));
    const uint64_t copied =
        filesystem.store().copy(file_of(source), source_offset, changeable(file_of(node)), offset,
                                std::min(length, kMaxCopyBytes), mount_of(request).times);
    fuse_reply_write(request, copied);
  });
}

}  // namespace

void add_file_handlers(fuse_lowlevel_ops& handlers) {
  handlers.open = on_open;
  handlers.release = on_release;
  handlers.read = on_read;
  handlers.write = on_write;
  handlers.fsync = on_fsync;
  handlers.fsyncdir = on_fsync;
  handlers.fallocate = on_fallocate;
  handlers.lseek = on_lseek;
  handlers.copy_file_range = on_copy_file_range;
}

}  // namespace dictfs::fs::fuse
