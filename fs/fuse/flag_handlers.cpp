// The ioctls behind chattr and lsattr.
#include <linux/fs.h>

#include <array>
#include <cerrno>
#include <cstring>

#include "fs/flags.h"
#include "fs/fuse/request.h"

namespace dictfs::fs::fuse {
namespace {

static_assert(kImmutable == FS_IMMUTABLE_FL && kAppendOnly == FS_APPEND_FL &&
              kNoDump == FS_NODUMP_FL && kNoAccessTime == FS_NOATIME_FL);

// The ioctls that came from XFS have their own numbers for the same flags.
struct Spelling {
  uint32_t flag;
  uint32_t extended;
};
constexpr auto kSpellings = std::to_array<Spelling>({{kImmutable, FS_XFLAG_IMMUTABLE},
                                                     {kAppendOnly, FS_XFLAG_APPEND},
                                                     {kNoDump, FS_XFLAG_NODUMP},
                                                     {kNoAccessTime, FS_XFLAG_NOATIME}});

fsxattr extended_form(uint32_t flags) {
  fsxattr form{};
  for (const auto [flag, extended] : kSpellings)
    form.fsx_xflags |= (flags & flag) != 0 ? extended : 0;
  return form;
}

uint32_t flags_in(const fsxattr& form) {
  uint32_t flags = 0;
  for (const auto [flag, extended] : kSpellings)
    flags |= (form.fsx_xflags & extended) != 0 ? flag : 0;
  if (extended_form(flags).fsx_xflags != form.fsx_xflags || form.fsx_projid != 0 ||
      form.fsx_extsize != 0 || form.fsx_cowextsize != 0) {
    throw Error::refused(EOPNOTSUPP);
  }
  return flags;
}

template <typename Value>
Value argument(ByteView input) {
  Value value{};
  if (input.size() < sizeof value) throw Error::refused(EINVAL);
  std::memcpy(&value, input.data(), sizeof value);
  return value;
}

void set_flags(fuse_req_t request, FileId file, uint32_t flags) {
  Mount& mount = mount_of(request);
  // What was written before must not be refused for arriving after. The kernel holds new writes
  // back.
  if ((flags & kProtectingFlags) != 0 && mount.filesystem.holds().has_writers(file) &&
      !mount.kernel_cache.write_back(file, 0, UINT64_MAX)) {
    throw Error::refused(EBUSY);
  }
  mount.filesystem.attributes().set_flags(file, flags, caller_of(request));
  mount.kernel_cache.status_changed(file);
  fuse_reply_ioctl(request, 0, nullptr, 0);
}

void on_ioctl(fuse_req_t request, fuse_ino_t node, unsigned command, void* /*address*/,
              fuse_file_info* /*info*/, unsigned /*manner*/, const void* input_start,
              size_t input_bytes, size_t output_bytes) {
  // Many programs ask each file whether it is a terminal, which is not worth an exception.
  if (command != FS_IOC_GETFLAGS && command != FS_IOC_FSGETXATTR && command != FS_IOC_SETFLAGS &&
      command != FS_IOC_FSSETXATTR) {
    fuse_reply_err(request, ENOTTY);
    return;
  }
  serve(request, node, [&](Filesystem& filesystem) {
    const FileId file = file_of(node);
    const ByteView input(static_cast<const uint8_t*>(input_start), input_bytes);
    if (command == FS_IOC_SETFLAGS) return set_flags(request, file, argument<uint32_t>(input));
    if (command == FS_IOC_FSSETXATTR)
      return set_flags(request, file, flags_in(argument<fsxattr>(input)));
    const auto reply = [&](const auto& value) {
      if (output_bytes < sizeof value) throw Error::refused(EINVAL);
      fuse_reply_ioctl(request, 0, &value, sizeof value);
    };
    const uint32_t flags = filesystem.browser().status(file).inode.flags;
    command == FS_IOC_GETFLAGS ? reply(flags) : reply(extended_form(flags));
  });
}

}  // namespace

void add_flag_handlers(fuse_lowlevel_ops& handlers) {
  handlers.ioctl = on_ioctl;
}

}  // namespace dictfs::fs::fuse
