#include "tools/access/staged_file.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <cerrno>
#include <cstdio>
#include <filesystem>

#include "base/error.h"
#include "store/common/checksum.h"
#include "tools/access/mount_table.h"
#include "tools/access/open_store.h"

namespace dictfs::tools {
namespace {

Error taken_error(const std::string& path) {
  return Error::refused(EEXIST,
                        path + " exists; name another file, or add --force to replace that one");
}

}  // namespace

StagedFile::StagedFile(const std::string& path, bool may_replace)
    : path_(path), may_replace_(may_replace) {
  if (path.empty()) throw Error::refused(ENOENT, "the path is empty");
  const std::filesystem::path whole = std::filesystem::absolute(path);
  struct stat status {};
  if (lstat(path.c_str(), &status) == 0) {
    if (!S_ISREG(status.st_mode))
      throw Error::refused(EEXIST, path + " exists and is no regular file; name a file");
    if (!may_replace) throw taken_error(path);
  } else if (errno != ENOENT || !whole.has_filename()) {
    throw Error::io(errno, "cannot make " + path);
  }
  parent_ = absolute_path(whole.parent_path());
  if (has_store_files(parent_)) {
    throw Error::refused(EINVAL, path + " is in a store's own folder; name a file outside it");
  }
  const std::string folder = fmt::format("{}/.dictfs-pack-{:08x}", parent_,
                                         store::checksum(as_bytes(whole.filename().native()), 0));
  if (mkdir(folder.c_str(), 0700) != 0 && errno != EEXIST)
    throw Error::io(errno, "cannot make " + path);
  lock_ = Descriptor(open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC));
  if (!lock_ || fstat(lock_.get(), &status) != 0) throw Error::io(errno, "cannot use " + folder);
  // Some hosts give all files to one owner.
  struct stat above {};
  if (status.st_uid != geteuid() &&
      (stat(parent_.c_str(), &above) != 0 || above.st_uid != status.st_uid)) {
    throw Error::refused(EEXIST, folder + " belongs to somebody else; name another file");
  }
  if (flock(lock_.get(), LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK) {
    throw Error::refused(EBUSY, "another process is making " + path + "; wait for it to end");
  }
  folder_ = folder;
  std::error_code ignored;
  for (const auto& left : std::filesystem::directory_iterator(folder_, ignored)) {
    std::filesystem::remove_all(left.path(), ignored);
  }
}

StagedFile::~StagedFile() {
  std::error_code ignored;
  std::filesystem::remove_all(folder_, ignored);
}

void StagedFile::install() const {
  const mode_t mask = umask(0077);
  umask(mask);
  fchmodat(lock_.get(), kName, 0666 & ~mask, 0);
  int result =
      renameat2(lock_.get(), kName, AT_FDCWD, path_.c_str(), may_replace_ ? 0 : RENAME_NOREPLACE);
  if (result != 0 && errno == EINVAL)
    result = linkat(lock_.get(), kName, AT_FDCWD, path_.c_str(), 0);
  if (result != 0)
    throw errno == EEXIST ? taken_error(path_) : Error::io(errno, "cannot make " + path_);
  const Descriptor parent(open(parent_.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (parent && fsync(parent.get()) != 0 && errno != EINVAL)
    throw Error::io(errno, "cannot sync " + parent_);
}

}  // namespace dictfs::tools
