#include "store/host/directory.h"

#include <dirent.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdio>

#include "base/descriptor.h"
#include "base/error.h"
#include "store/host/btrfs_quota.h"
#include "store/host/polled_read.h"

namespace dictfs::store {
namespace {

// Repeats a call that a signal interrupted, and throws if it fails.
template <typename Call>
auto checked(const char* verb, const std::string& path, Call call) {
  for (;;) {
    const auto result = call();
    if (result >= 0) return result;
    const int code = errno;
    if (code != EINTR) throw host_error(code, std::string("cannot ") + verb + " " + path);
  }
}

HostSpace space_at(int fd, const std::string& path) {
  constexpr auto kZfsMagic = 0x2fc12fc1;
  struct statfs facts {};
  checked("measure", path, [&] { return fstatfs(fd, &facts); });
  return {facts.f_blocks * facts.f_frsize, facts.f_bavail * facts.f_frsize,
          facts.f_type != kZfsMagic, facts.f_type == BTRFS_SUPER_MAGIC};
}

// Only btrfs has the flag, and takes it only for an empty file.
void stop_copying_on_write(const Descriptor& file) {
  int flags = 0;
  if (ioctl(file.get(), FS_IOC_GETFLAGS, &flags) != 0 || (flags & FS_NOCOW_FL) != 0) return;
  flags |= FS_NOCOW_FL;
  ioctl(file.get(), FS_IOC_SETFLAGS, &flags);
}

class HostFile final : public File {
 public:
  HostFile(Descriptor fd, int folder, std::string path, OpenMode mode)
      : fd_(std::move(fd)), folder_(folder), path_(std::move(path)), mode_(mode) {}

  size_t read(uint64_t offset, MutableBytes out) override {
    size_t done = mode_ == OpenMode::read_scattered ? read_polling(fd_.get(), offset, out) : 0;
    while (done < out.size()) {
      const ssize_t count = checked("read", path_, [&] {
        return pread(fd_.get(), &out[done], out.size() - done, static_cast<off_t>(offset + done));
      });
      if (count == 0) break;
      done += count;
    }
    return done;
  }

  void prefetch(uint64_t offset, uint64_t length) override {
    posix_fadvise(fd_.get(), static_cast<off_t>(offset), static_cast<off_t>(length),
                  POSIX_FADV_WILLNEED);
  }

  void drop_cached() override { posix_fadvise(fd_.get(), 0, 0, POSIX_FADV_DONTNEED); }

  void write(uint64_t offset, ByteView bytes) override {
    for (size_t done = 0; done < bytes.size();) {
      done += checked("write", path_, [&] {
        return pwrite(fd_.get(), &bytes[done], bytes.size() - done,
                      static_cast<off_t>(offset + done));
      });
    }
  }

  void truncate(uint64_t size) override {
    checked("truncate", path_, [&] { return ftruncate(fd_.get(), static_cast<off_t>(size)); });
  }

  void allocate(uint64_t size) override {
    const uint64_t old_size = size_bytes();
    if (size <= old_size) return;
    try {
      const int result = checked("extend", path_, [&] {
        const int outcome = fallocate(fd_.get(), 0, static_cast<off_t>(old_size),
                                      static_cast<off_t>(size - old_size));
        return outcome != 0 && errno == EOPNOTSUPP ? 1 : outcome;
      });
      if (result != 0) write_zeros(*this, old_size, size - old_size);
    } catch (const Error&) {
      truncate(old_size);  // A failed allocation keeps the blocks that it did get.
      throw;
    }
  }

  void link(const std::string& name) override {
    const std::string self = "/proc/self/fd/" + std::to_string(fd_.get());
    checked("name", path_, [&] {
      return linkat(AT_FDCWD, self.c_str(), folder_, name.c_str(), AT_SYMLINK_FOLLOW);
    });
    path_ = path_.substr(0, path_.rfind('/') + 1) + name;
  }

  void discard(uint64_t offset, uint64_t length) override {
    // Whole blocks only: zeroing part of one would rewrite its live bytes too.
    const uint64_t first = divide_up(offset, kPageBytes) * kPageBytes;
    const uint64_t end = (offset + length) / kPageBytes * kPageBytes;
    if (first >= end || examine().st_nlink > 1) return;
    checked("free part of", path_, [&] {
      const int result = fallocate(fd_.get(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                                   static_cast<off_t>(first), static_cast<off_t>(end - first));
      return result == 0 || errno == EOPNOTSUPP || errno == ENOSPC ? 0 : -1;
    });
  }

  bool owns_all_blocks() override {
    const struct stat facts = examine();
    return facts.st_nlink <= 1 && facts.st_blocks * S_BLKSIZE >= facts.st_size;
  }

  uint64_t size_bytes() override { return examine().st_size; }

  void sync() override {
    checked("sync", path_, [&] { return fdatasync(fd_.get()); });
  }

  void start_writeback(uint64_t offset, uint64_t length) override {
    // Without a WAIT flag this leaves any error for sync() to report.
    sync_file_range(fd_.get(), static_cast<off_t>(offset), static_cast<off_t>(length),
                    SYNC_FILE_RANGE_WRITE);
  }

 private:
  struct stat examine() const {
    struct stat facts {};
    checked("examine", path_, [&] { return fstat(fd_.get(), &facts); });
    return facts;
  }

  Descriptor fd_;
  int folder_;  // The Directory's.
  std::string path_;
  OpenMode mode_;
};

class HostDirectory final : public Directory {
 public:
  explicit HostDirectory(std::string path)
      : path_(std::move(path)), fd_(checked("open", path_, [&] {
          return ::open(path_.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
        })) {
    checked("examine", path_, [&] { return fstat(fd_.get(), &facts_); });
  }

  const std::string& path() const override { return path_; }

  std::unique_ptr<File> open(const std::string& name, OpenMode mode) override {
    const std::string path = path_of(name);
    const bool writes = mode == OpenMode::write || mode == OpenMode::overwrite;
    const int flags = (writes ? O_RDWR | O_CREAT : O_RDONLY) | O_NOFOLLOW;
    Descriptor fd(checked(
        "open", path, [&] { return openat(fd_.get(), name.c_str(), flags | O_CLOEXEC, 0600); }));
    if (mode == OpenMode::read_scattered) posix_fadvise(fd.get(), 0, 0, POSIX_FADV_RANDOM);
    if (writes) give_to_owner(fd, path);
    if (mode == OpenMode::overwrite) stop_copying_on_write(fd);
    return std::make_unique<HostFile>(std::move(fd), fd_.get(), path, mode);
  }

  std::unique_ptr<File> create_unnamed() override {
    Descriptor fd(openat(fd_.get(), ".", O_TMPFILE | O_RDWR | O_CLOEXEC, 0600));
    if (!fd || access("/proc/self/fd", F_OK) != 0) return nullptr;
    const std::string path = path_of("(unnamed)");
    give_to_owner(fd, path);
    stop_copying_on_write(fd);
    return std::make_unique<HostFile>(std::move(fd), fd_.get(), path, OpenMode::overwrite);
  }

  std::vector<std::string> list() override {
    Descriptor own(checked(
        "list", path_, [&] { return openat(fd_.get(), ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC); }));
    const std::unique_ptr<DIR, int (*)(DIR*)> stream(fdopendir(own.get()), closedir);
    checked("list", path_, [&] { return stream ? 0 : -1; });
    own.release();
    std::vector<std::string> names;
    for (;;) {
      errno = 0;
      const dirent* entry = readdir(stream.get());
      if (entry == nullptr) break;
      const std::string_view name = entry->d_name;
      if (name != "." && name != "..") names.emplace_back(name);
    }
    checked("list", path_, [] { return errno == 0 ? 0 : -1; });
    return names;
  }

  std::optional<uint64_t> size_of(const std::string& name) override {
    struct stat facts {};
    if (fstatat(fd_.get(), name.c_str(), &facts, 0) == 0) return facts.st_size;
    const int code = errno;
    if (code == ENOENT) return std::nullopt;
    throw Error::io(code, "cannot examine " + path_of(name));
  }

  void remove(const std::string& name) override {
    checked("remove", path_of(name),
            [&] { return unlinkat(fd_.get(), name.c_str(), 0) == 0 || errno == ENOENT ? 0 : -1; });
  }

  void rename(const std::string& from, const std::string& to) override {
    checked("rename", path_of(from),
            [&] { return renameat(fd_.get(), from.c_str(), fd_.get(), to.c_str()); });
  }

  void sync() override {
    checked("sync", path_, [&] { return fsync(fd_.get()); });
    if (!quota_) return;
    const BtrfsQuota::Room room = quota_->room();
    if (room.free_bytes < room.total_bytes / 2) BtrfsQuota::count_freed_blocks(fd_.get());
  }

  HostSpace space() override {
    HostSpace space = space_at(fd_.get(), path_);
    if (!quota_) return space;
    const BtrfsQuota::Room room = quota_->room();
    space.total_bytes = std::min(space.total_bytes, room.total_bytes);
    space.free_bytes = std::min(space.free_bytes, room.free_bytes);
    space.keeps_blocks = false;
    return space;
  }

  std::string stable_path_of(const std::string& name) const override {
    const std::string folder = "/proc/self/fd/" + std::to_string(fd_.get());
    return access(folder.c_str(), F_OK) == 0 ? folder + "/" + name : path_of(name);
  }

  void commit_database(const std::function<void()>& commit) override { commit(); }

 private:
  // Work that root does on a user's store must not lock the user out of it.
  void give_to_owner(const Descriptor& file, const std::string& path) const {
    if (geteuid() != 0 || facts_.st_uid == 0) return;
    checked("set the owner of", path,
            [&] { return fchown(file.get(), facts_.st_uid, facts_.st_gid); });
  }

  std::string path_;
  Descriptor fd_;
  const std::optional<BtrfsQuota> quota_ = BtrfsQuota::of(fd_.get());
  struct stat facts_ {};
};

}  // namespace

Error host_error(int code, const std::string& action) {
  // A full btrfs says EAGAIN where it cannot tell yet whether a write needs new blocks: over
  // allocated blocks that are waiting for writeback, and while it takes a snapshot.
  return Error::io(code == EAGAIN ? ENOSPC : code, action);
}

Error full_disk_error() {
  return Error::refused(ENOSPC, "the disk that holds the store is full");
}

bool fits(const std::function<void()>& write) {
  try {
    write();
    return true;
  } catch (const Error& error) {
    if (!error.is_out_of_space()) throw;
    return false;
  }
}

void write_zeros(File& file, uint64_t offset, uint64_t length) {
  const Bytes zeros(std::min<uint64_t>(length, kMiB));
  for (uint64_t done = 0; done < length; done += zeros.size()) {
    file.write(offset + done,
               ByteView(zeros).first(std::min<uint64_t>(zeros.size(), length - done)));
  }
}

std::unique_ptr<Directory> open_host_directory(const std::string& path) {
  return std::make_unique<HostDirectory>(path);
}

}  // namespace dictfs::store
