#include "store/host/image_path.h"

#include <fcntl.h>
#include <sys/stat.h>

#include <array>
#include <cerrno>

#include "base/descriptor.h"
#include "base/error.h"

namespace dictfs::store {
namespace {

bool is_regular(const std::string& path) {
  struct stat status {};
  return stat(path.c_str(), &status) == 0 && S_ISREG(status.st_mode);
}

}  // namespace

bool is_image(const std::string& path) noexcept {
  if (!is_regular(path)) return false;
  const Descriptor file(open(path.c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC));
  std::array<char, kImageMagic.size()> start{};
  return file && read(file.get(), start.data(), start.size()) > 0 &&
         std::string_view(start.data(), start.size()) == kImageMagic;
}

bool is_image_and_no_other_file(const std::string& path) {
  if (!is_regular(path)) return false;
  if (is_image(path)) return true;
  if (access(path.c_str(), R_OK) != 0) throw Error::io(errno, "cannot read " + path);
  throw Error::refused(
      ENOTDIR, "Not a directory, and not a dictfs image; name a store's folder or an image");
}

}  // namespace dictfs::store
