#include <dirent.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/xattr.h>

#include <algorithm>
#include <cerrno>
#include <climits>

#include "base/descriptor.h"
#include "base/text.h"
#include "fs/acl.h"
#include "fs/flags.h"
#include "fs/import/source.h"

namespace dictfs::fs {
namespace {

constexpr size_t kMaxAttributeListBytes = 64 * kKiB;

template <typename Result>
Result succeeded(Result result, const char* action) {
  if (result < 0) throw Error::io(errno, action);
  return result;
}

Error changed_error() {
  return Error::refused(EAGAIN, "it changed while it was being read");
}

store::Timestamp to_timestamp(const timespec& time) {
  return {time.tv_sec, static_cast<uint32_t>(time.tv_nsec)};
}

// The others are the host filesystem's own business.
bool is_portable(std::string_view name) {
  return name.starts_with("user.") || name.starts_with("trusted.") ||
         name.starts_with("security.") || name == kAccessAclName || name == kDefaultAclName;
}

// Only a file's owner may spare its access time. O_NONBLOCK is for a FIFO that has taken its place.
Descriptor open_for_reading(int folder, const std::string& name, int flags) {
  flags |= O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC;
  const int fd = openat(folder, name.c_str(), flags | O_NOATIME);
  if (fd >= 0 || errno != EPERM) return Descriptor(fd);
  return Descriptor(openat(folder, name.c_str(), flags));
}

class HostFile final : public SourceFile {
 public:
  // `fd` is open for reading if it is a regular file or a folder, and else with O_PATH.
  HostFile(Descriptor fd, const struct stat& status, std::shared_ptr<const Exclusion> leaves_out)
      : fd_(std::move(fd)), status_(status), leaves_out_(std::move(leaves_out)) {
    identity = {status.st_dev, status.st_ino};
    inode = {.mode = status.st_mode,
             .uid = status.st_uid,
             .gid = status.st_gid,
             .links = static_cast<uint32_t>(status.st_nlink),
             .size = S_ISREG(status.st_mode) ? static_cast<uint64_t>(status.st_size) : 0,
             .device = S_ISCHR(status.st_mode) || S_ISBLK(status.st_mode) ? status.st_rdev : 0,
             .accessed = to_timestamp(status.st_atim),
             .modified = to_timestamp(status.st_mtim)};
    if (inode.size > store::kMaxFileBytes) throw Error::refused(EFBIG);
    if (S_ISLNK(status.st_mode)) {
      std::string& target = inode.link_target;
      target.resize(PATH_MAX);
      target.resize(
          succeeded(readlinkat(fd_.get(), "", target.data(), PATH_MAX), "cannot read it"));
    }
    if (int flags = 0; is_open() && ioctl(fd_.get(), FS_IOC_GETFLAGS, &flags) == 0) {
      inode.flags = static_cast<uint32_t>(flags) & kKnownFlags;
    }
    read_attributes();
  }

  std::vector<Child> list() override {
    Descriptor own(succeeded(fcntl(fd_.get(), F_DUPFD_CLOEXEC, 0), "cannot list it"));
    const std::unique_ptr<DIR, int (*)(DIR*)> stream(fdopendir(own.get()), closedir);
    succeeded(stream ? 0 : -1, "cannot list it");
    own.release();
    std::vector<Child> children;
    for (;;) {
      errno = 0;
      const dirent* entry = readdir(stream.get());
      if (entry == nullptr) break;
      if (const std::string_view name = entry->d_name; name == "." || name == "..") continue;
      struct stat status {};
      const bool is_folder =
          entry->d_type == DT_UNKNOWN
              ? fstatat(fd_.get(), entry->d_name, &status, AT_SYMLINK_NOFOLLOW) == 0 &&
                    S_ISDIR(status.st_mode)
              : entry->d_type == DT_DIR;
      children.push_back({is_folder, entry->d_name});
    }
    succeeded(errno == 0 ? 0 : -1, "cannot list it");
    return children;
  }

  // It is looked at first, since opening a device can have effects.
  std::unique_ptr<SourceFile> open(const Child& child) override {
    struct stat seen {};
    succeeded(fstatat(fd_.get(), child.name.c_str(), &seen, AT_SYMLINK_NOFOLLOW), "cannot read it");
    if ((*leaves_out_)(seen)) return nullptr;
    Descriptor fd =
        S_ISREG(seen.st_mode) || S_ISDIR(seen.st_mode)
            ? open_for_reading(fd_.get(), child.name, O_NOFOLLOW)
            : Descriptor(openat(fd_.get(), child.name.c_str(), O_PATH | O_NOFOLLOW | O_CLOEXEC));
    struct stat status {};
    succeeded(fd ? fstat(fd.get(), &status) : -1, "cannot read it");
    if ((status.st_mode & S_IFMT) != (seen.st_mode & S_IFMT)) throw changed_error();
    return std::make_unique<HostFile>(std::move(fd), status, leaves_out_);
  }

  Piece read(uint64_t offset, MutableBytes out) override {
    if (offset >= data_end_) offset = find_data(offset);
    const size_t length = std::min<uint64_t>(out.size(), data_end_ - offset);
    for (size_t done = 0; done < length;) {
      const ssize_t count = TEMP_FAILURE_RETRY(
          pread(fd_.get(), &out[done], length - done, static_cast<off_t>(offset + done)));
      if (succeeded(count, "cannot read it") == 0) throw changed_error();
      done += count;
    }
    return {offset, length};
  }

  void require_unchanged() override {
    struct stat now {};
    succeeded(fstat(fd_.get(), &now), "cannot read it");
    if (now.st_size != status_.st_size || to_timestamp(now.st_mtim) != inode.modified ||
        to_timestamp(now.st_ctim) != to_timestamp(status_.st_ctim)) {
      throw changed_error();
    }
  }

 private:
  bool is_open() const { return inode.is_regular() || inode.is_directory(); }

  // Sets data_end_, and returns where that data starts. Both are at the bounds of pages or at the
  // end. A host that cannot tell where its holes are has none.
  uint64_t find_data(uint64_t offset) {
    data_end_ = inode.size;
    if (inode.size <= 16 * kPageBytes) return offset;
    const off_t start = lseek(fd_.get(), static_cast<off_t>(offset), SEEK_DATA);
    if (start < 0) return errno == ENXIO ? inode.size : offset;
    if (const off_t end = lseek(fd_.get(), start, SEEK_HOLE); end > start) {
      data_end_ = std::min(inode.size, offset_of(store::page_from(end)));
    }
    return std::min(std::max(offset_of(store::page_at(start)), offset), data_end_);
  }

  void read_attributes() {
    thread_local std::string buffer(kMaxAttributeListBytes, '\0');
    const std::string path = is_open() ? "" : "/proc/self/fd/" + std::to_string(fd_.get());
    const auto list_into = [&](size_t room) {
      return is_open() ? flistxattr(fd_.get(), buffer.data(), room)
                       : listxattr(path.c_str(), buffer.data(), room);
    };
    const ssize_t needed = list_into(0);
    if (needed == 0 || (needed < 0 && errno == ENOTSUP)) return;
    const std::string names(buffer, 0,
                            succeeded(list_into(buffer.size()), "cannot list its attributes"));
    for (const std::string_view name : split(names, '\0')) {
      if (!is_portable(name)) continue;
      const std::string key(name);
      const ssize_t length =
          is_open() ? fgetxattr(fd_.get(), key.c_str(), buffer.data(), buffer.size())
                    : getxattr(path.c_str(), key.c_str(), buffer.data(), buffer.size());
      attributes.push_back(
          {key, copy_of(as_bytes(buffer).first(succeeded(length, "cannot read its attributes")))});
    }
  }

  const Descriptor fd_;
  const struct stat status_;
  const std::shared_ptr<const Exclusion> leaves_out_;
  uint64_t data_end_ = 0;
};

}  // namespace

std::unique_ptr<SourceFile> open_host_folder(const std::string& path, Exclusion leaves_out) {
  Descriptor fd = open_for_reading(AT_FDCWD, path, O_DIRECTORY);
  struct stat status {};
  if (!fd || fstat(fd.get(), &status) != 0) throw Error::io(errno, "cannot open " + path);
  return std::make_unique<HostFile>(std::move(fd), status,
                                    std::make_shared<const Exclusion>(std::move(leaves_out)));
}

}  // namespace dictfs::fs
