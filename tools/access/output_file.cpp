#include "tools/access/output_file.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>

#include <cerrno>
#include <filesystem>

#include "base/descriptor.h"
#include "base/error.h"
#include "tools/access/mount_table.h"
#include "tools/access/open_store.h"

namespace dictfs::tools {
namespace {

mode_t current_umask() {
  const mode_t mask = umask(0077);
  umask(mask);
  return mask;
}

// Leaves a file that was there before no more readable than a new one would be, and empty.
void prepare(const Descriptor& file, const std::string& path, mode_t permissions) {
  struct stat status {};
  if (fstat(file.get(), &status) != 0) throw Error::io(errno, "cannot write " + path);
  if (!S_ISREG(status.st_mode)) return;
  const mode_t allowed = (permissions & ~current_umask()) | S_IRWXU;
  const bool is_too_open = (status.st_mode & ~allowed & (S_IRGRP | S_IROTH)) != 0;
  const bool is_private = (permissions & S_IROTH) == 0;
  if (is_too_open && fchmod(file.get(), status.st_mode & allowed) != 0 && is_private) {
    throw Error::refused(
        errno, fmt::format("others can read {}, and you cannot change that; name another file, "
                           "or - for the standard output",
                           path));
  }
  if (ftruncate(file.get(), 0) != 0) throw Error::io(errno, "cannot write " + path);
}

Descriptor open_output(const std::string& path, mode_t permissions) {
  if (path == "-") return Descriptor(dup(STDOUT_FILENO));
  if (has_store_files(std::filesystem::path(absolute_path(path)).parent_path())) {
    throw Error::refused(
        EINVAL, fmt::format("{} is in a store's own folder; name a file outside it", path));
  }
  Descriptor file(open(path.c_str(), O_WRONLY | O_CREAT | O_CLOEXEC, permissions));
  if (file) prepare(file, path, permissions);
  return file;
}

}  // namespace

void write_output_file(const std::string& path, ByteView content, mode_t permissions) {
  const Descriptor file = open_output(path, permissions);
  if (!file) throw Error::io(errno, "cannot write " + path);
  while (!content.empty()) {
    const ssize_t count = write(file.get(), content.data(), content.size());
    if (count < 0) throw Error::io(errno, "cannot write " + path);
    content = content.subspan(count);
  }
  // Pipes and devices cannot be synced.
  if (fsync(file.get()) != 0 && errno != EINVAL) throw Error::io(errno, "cannot write " + path);
}

}  // namespace dictfs::tools
