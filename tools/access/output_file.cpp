#include "tools/access/output_file.h"

#include <fcntl.h>
#include <fmt/core.h>

#include <cerrno>
#include <filesystem>

#include "base/descriptor.h"
#include "base/error.h"
#include "tools/access/mount_table.h"
#include "tools/access/open_store.h"

namespace dictfs::tools {
namespace {

Descriptor open_output(const std::string& path, mode_t permissions) {
  if (path == "-") return Descriptor(dup(STDOUT_FILENO));
  if (has_store_files(std::filesystem::path(absolute_path(path)).parent_path())) {
    throw Error::refused(
        EINVAL, fmt::format("{} is in a store's own folder; name a file outside it", path));
  }
  return Descriptor(open(path.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, permissions));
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
