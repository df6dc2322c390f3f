#include "tools/mounting/checks.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>

#include <cerrno>
#include <fstream>

#include "base/descriptor.h"
#include "base/error.h"
#include "tools/access/mount_server.h"
#include "tools/access/mount_table.h"
#include "tools/access/open_store.h"
#include "tools/cli/shell_word.h"

namespace dictfs::tools {
namespace {

template <typename... Args>
[[noreturn]] void refuse(int code, fmt::format_string<Args...> format, Args&&... args) {
  throw Error::refused(code, fmt::format(format, std::forward<Args>(args)...));
}

void check_is_not_mounted_on(const Location& place) {
  if (!place.is_mount_point()) return;
  if (place.mount->is_dead()) {
    refuse(ENOTCONN, "{} is a dead mount, whose process has ended; run \"dictfs unmount {}\" first",
           place.path, shell_word(place.path));
  }
  refuse(EBUSY, "{} is already mounted at {}; run \"dictfs unmount {}\" first",
         known_store_path(*place.mount), place.path, shell_word(place.path));
}

bool users_may_admit_others() {
  std::ifstream settings("/etc/fuse.conf");
  for (std::string word, rest; settings >> word; std::getline(settings, rest)) {
    if (word == "user_allow_other") return true;
  }
  return false;
}

}  // namespace

void check_mount_point(const std::string& mount_point, const std::string& store_path) {
  const auto place = locate(mount_point);
  if (place) check_is_not_mounted_on(*place);
  if (mount_point == store_path) {
    refuse(EINVAL, "the store and the mount point are the same folder; give each its own");
  }
  if (is_within(mount_point, store_path)) {
    refuse(EINVAL, "the mount point {} is inside the store; choose one outside it", mount_point);
  }
  if (is_within(store_path, mount_point)) {
    refuse(EINVAL, "the store is inside the mount point {}, which would hide it; keep them apart",
           mount_point);
  }
  if (has_store_files(mount_point)) {
    refuse(EINVAL, "the mount point {} is a store; name the store first, then where to mount it",
           mount_point);
  }
  if (!place) {
    refuse(ENOENT, "the mount point {} does not exist; make it with mkdir first", mount_point);
  }
  struct stat status {};
  if (stat(mount_point.c_str(), &status) != 0) throw Error::io(errno, "cannot use " + mount_point);
  if (!S_ISDIR(status.st_mode)) {
    refuse(ENOTDIR, "the mount point {} is not a folder; name a folder", mount_point);
  }
  if (geteuid() != 0 && access(mount_point.c_str(), W_OK) != 0) {
    refuse(EACCES, "you may not write to the mount point {}; choose a folder of your own",
           mount_point);
  }
}

void check_fuse_is_usable(const std::vector<std::string>& fuse_options) {
  if (!Descriptor(open("/dev/fuse", O_RDWR | O_CLOEXEC))) {
    const int code = errno;
    const bool denied = code == EACCES || code == EPERM;
    refuse(code, "{}; {}, or in a container pass the device in (--device /dev/fuse)",
           Error::io(code, "cannot open /dev/fuse").what(),
           denied ? "have root run \"chmod 666 /dev/fuse\"" : "run \"modprobe fuse\" as root");
  }
  for (const std::string& option : fuse_options) {
    if (option.starts_with("allow_") && geteuid() != 0 && !users_may_admit_others()) {
      refuse(EPERM, "{} is not open to ordinary users; add user_allow_other to /etc/fuse.conf",
             option);
    }
  }
}

}  // namespace dictfs::tools
