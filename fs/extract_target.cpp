#include "fs/extract_target.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/xattr.h>

#include <algorithm>
#include <array>
#include <cerrno>

#include "base/text.h"
#include "fs/acl.h"
#include "fs/flags.h"

namespace dictfs::fs {
namespace {

constexpr int kFolderFlags = O_RDONLY | O_DIRECTORY | O_CLOEXEC;

int checked(int result, const char* action) {
  if (result >= 0) return result;
  if (errno == EEXIST)
    throw Error::refused(EEXIST, "it exists in the destination, and is left as it is");
  throw Error::io(errno, action);
}

// A folder that was there before may have a default ACL, which is no part of what is copied.
void drop_inherited_acls(const Descriptor& fd) {
  for (const std::string_view name : {kAccessAclName, kDefaultAclName}) {
    fremovexattr(fd.get(), std::string(name).c_str());
  }
}

timespec to_timespec(const store::Timestamp& time) {
  return {static_cast<time_t>(time.seconds), static_cast<long>(time.nanoseconds)};
}

// The folder that holds the last of `names`. Empty, with errno set, on failure.
Descriptor open_holder(const TargetFolder& top, std::span<const std::string_view> names) {
  Descriptor folder(fcntl(top.fd.get(), F_DUPFD_CLOEXEC, 0));
  for (const std::string_view step : names.first(names.size() - 1)) {
    if (!folder) break;
    folder = Descriptor(openat(folder.get(), std::string(step).c_str(),
                               O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC));
  }
  return folder;
}

}  // namespace

TargetFolder open_destination(const std::string& path) {
  const bool is_new = mkdir(path.c_str(), 0700) == 0;
  if (!is_new && errno != EEXIST) throw Error::io(errno, "cannot make " + path);
  TargetFolder folder{Descriptor(open(path.c_str(), kFolderFlags)), is_new};
  if (!folder.fd) throw Error::io(errno, "cannot open " + path);
  if (is_new) drop_inherited_acls(folder.fd);
  return folder;
}

TargetFolder open_subfolder(const TargetFolder& parent, const std::string& name) {
  const bool is_new = mkdirat(parent.fd.get(), name.c_str(), 0700) == 0;
  if (!is_new && errno != EEXIST) throw Error::io(errno, "cannot make it");
  const int fd = openat(parent.fd.get(), name.c_str(), kFolderFlags | O_NOFOLLOW);
  if (fd < 0 && (errno == ENOTDIR || errno == ELOOP)) errno = EEXIST;
  TargetFolder folder{Descriptor(checked(fd, "cannot open it")), is_new};
  if (is_new && !parent.is_new) drop_inherited_acls(folder.fd);
  return folder;
}

Descriptor make_node(const TargetFolder& parent, const std::string& name,
                     const store::Inode& inode) {
  const int at = parent.fd.get();
  if (inode.is_regular()) {
    Descriptor file(checked(
        openat(at, name.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_NOFOLLOW | O_CLOEXEC, 0600),
        "cannot make it"));
    if (!parent.is_new) drop_inherited_acls(file);
    return file;
  }
  checked(S_ISLNK(inode.mode)
              ? symlinkat(inode.link_target.c_str(), at, name.c_str())
              : mknodat(at, name.c_str(), (inode.mode & S_IFMT) | 0600, inode.device),
          "cannot make it");
  return {};
}

void make_hard_link(const TargetFolder& top, std::string_view first, const TargetFolder& parent,
                    const std::string& name) {
  const auto names = split(first, '/');
  const Descriptor folder = open_holder(top, names);
  checked(folder.get(), "cannot link it");
  checked(linkat(folder.get(), std::string(names.back()).c_str(), parent.fd.get(), name.c_str(), 0),
          "cannot link it");
}

bool add_flags(const Descriptor& fd, uint32_t flags) {
  const auto add = [&](uint32_t some) {
    uint32_t present = 0;
    if (some == 0) return true;
    if (ioctl(fd.get(), FS_IOC_GETFLAGS, &present) != 0) return false;
    present |= some;
    return ioctl(fd.get(), FS_IOC_SETFLAGS, &present) == 0;
  };
  // Apart, since only root may set the protecting ones.
  const bool has_plain = add(flags & kKnownFlags & ~kProtectingFlags);
  return add(flags & kProtectingFlags) && has_plain;
}

bool add_flags(const TargetFolder& top, std::string_view path, uint32_t flags) {
  const auto names = split(path, '/');
  const Descriptor file(openat(open_holder(top, names).get(), std::string(names.back()).c_str(),
                               O_RDONLY | O_NONBLOCK | O_NOFOLLOW | O_CLOEXEC));
  return file && add_flags(file, flags);
}

void write_at(const Descriptor& file, uint64_t offset, ByteView bytes) {
  while (!bytes.empty()) {
    const ssize_t count =
        pwrite(file.get(), bytes.data(), bytes.size(), static_cast<off_t>(offset));
    if (count < 0 && errno == EINTR) continue;
    if (count < 0) throw Error::io(errno, "cannot write it");
    bytes = bytes.subspan(count);
    offset += count;
  }
}

StatusOutcome set_status(const Descriptor& fd, const std::string& name, const store::Inode& inode,
                         std::vector<store::Attribute> attributes) {
  StatusOutcome outcome;
  const auto expect = [&](int result, std::string_view what) {
    const int code = errno;
    if (result != 0)
      outcome.failures.emplace_back(Error::io(code, fmt::format("cannot set its {}", what)).what());
  };
  const auto set_owner = [&](uid_t uid) {
    return fchownat(fd.get(), name.c_str(), uid, inode.gid, AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH);
  };
  mode_t mode = inode.mode & ALLPERMS;
  if (set_owner(inode.uid) != 0) {
    outcome.owner_was_refused = errno == EPERM || errno == EINVAL;
    if (!outcome.owner_was_refused) expect(-1, "owner");
    // These bits would now lend out the caller's rights.
    mode &= ~(set_owner(static_cast<uid_t>(-1)) == 0 ? S_ISUID : S_ISUID | S_ISGID);
  }
  // The ACL may take away the right to set the others.
  std::stable_partition(attributes.begin(), attributes.end(),
                        [](auto& one) { return one.name != kAccessAclName; });
  for (const auto& [key, value] : attributes) {
    const std::string what = "attribute " + key;
    const std::string path = fmt::format("/proc/self/fd/{}/{}", fd.get(), name);
    expect(name.empty() ? fsetxattr(fd.get(), key.c_str(), value.data(), value.size(), 0)
                        : lsetxattr(path.c_str(), key.c_str(), value.data(), value.size(), 0),
           what);
  }
  if (!S_ISLNK(inode.mode)) {
    expect(name.empty() ? fchmod(fd.get(), mode)
                        : fchmodat(fd.get(), name.c_str(), mode, AT_SYMLINK_NOFOLLOW),
           "mode");
  }
  const std::array times = {to_timespec(inode.accessed), to_timespec(inode.modified)};
  expect(name.empty() ? futimens(fd.get(), times.data())
                      : utimensat(fd.get(), name.c_str(), times.data(), AT_SYMLINK_NOFOLLOW),
         "times");
  return outcome;
}

}  // namespace dictfs::fs
