// Requests about open files. There are no handlers for locks, which leaves them to the kernel, nor
// for flush: the kernel sends a file's dirty pages at close() either way.
#include <sys/uio.h>

#include <cerrno>
#include <vector>

#include "fs/fuse/request.h"
#include "fs/fuse/request_loop.h"

namespace dictfs::fs::fuse {
namespace {

// The reply counts bytes in 32 bits.
constexpr size_t kMaxCopyBytes = 1024 * kMiB;

void on_open(fuse_req_t request, fuse_ino_t node, fuse_file_info* info) {
  serve(request, node, [&](Filesystem& filesystem) {
    filesystem.holds().open(file_of(node), is_writing(*info));
    describe_open_file(*info);
    if (fuse_reply_open(request, info) != 0) {
      filesystem.holds().close(file_of(node), is_writing(*info));
    }
  });
}

void on_release(fuse_req_t request, fuse_ino_t node, fuse_file_info* info) {
  serve_plain(request, node, [&](Filesystem& filesystem) {
    filesystem.holds().close(file_of(node), is_writing(*info));
  });
}

void on_read(fuse_req_t request, fuse_ino_t node, size_t size, off_t offset,
             fuse_file_info* /*info*/) {
  serve(request, node, [&](Filesystem& filesystem) {
    filesystem.store().read(file_of(node), offset, size, [&](std::span<const ByteView> views) {
      std::vector<iovec> pieces;
      for (const ByteView view : views) {
        pieces.push_back({const_cast<uint8_t*>(view.data()), view.size()});
      }
      fuse_reply_iov(request, pieces.data(), static_cast<int>(pieces.size()));
    });
  });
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
    try {
      filesystem.store().write(id, offset, as_bytes({data, size}), mount.times);
    } catch (const Error& error) {
      if (error.is_out_of_space() && info->writepage != 0) {
        filesystem.holds().note_refused_write(id);
        mount.kernel_cache.status_changed({id});
      }
      throw;
    }
    fuse_reply_write(request, size);
  });
}

void on_fsync(fuse_req_t request, fuse_ino_t node, int /*data_only*/, fuse_file_info* /*info*/) {
  serve_plain(request, node, [&](Filesystem& filesystem) { filesystem.store().sync(); });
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
