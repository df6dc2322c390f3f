#include "tools/mounting/flags.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sched.h>
#include <sys/mount.h>

#include <algorithm>
#include <array>
#include <cerrno>

#include "base/descriptor.h"
#include "base/error.h"
#include "tools/access/mount_server.h"
#include "tools/cli/shell_word.h"

namespace dictfs::tools {
namespace {

struct Flag {
  std::string_view on;
  std::string_view off;
  unsigned long bit;
};

constexpr auto kFlags = std::to_array<Flag>({{"ro", "rw", MS_RDONLY},
                                             {"nosuid", "suid", MS_NOSUID},
                                             {"nodev", "dev", MS_NODEV},
                                             {"noexec", "exec", MS_NOEXEC},
                                             {"sync", "async", MS_SYNCHRONOUS},
                                             {"nosymfollow", "symfollow", MS_NOSYMFOLLOW}});

unsigned long new_flags(const MountEntry& mount, const MountOptions& options, Unnamed unnamed) {
  unsigned long bits = 0;
  for (const Flag& flag : kFlags) {
    // mount(8) never passes "suid" and "dev", so for those two silence is no consent.
    const bool stays = unnamed == Unnamed::stays || flag.bit == MS_NOSUID || flag.bit == MS_NODEV;
    const bool was_on = std::ranges::count(mount.options, flag.on) > 0;
    if (options.choice(flag.on, flag.off).value_or(stays && was_on)) bits |= flag.bit;
  }
  return bits;
}

}  // namespace

void remount(const MountEntry& mount, const MountOptions& options, Unnamed unnamed) {
  const std::string word = shell_word(mount.mount_point);
  const unsigned long flags = new_flags(mount, options, unnamed);
  const auto server = MountServer::find(mount);
  if (!server) {
    throw Error::refused(EHOSTUNREACH,
                         fmt::format("its process has ended or cannot be reached; run "
                                     "\"dictfs unmount {}\" and mount again",
                                     word));
  }
  if ((flags & MS_RDONLY) == 0 && !server->is_writer) {
    throw Error::refused(EROFS, fmt::format("the store was opened read-only; run \"dictfs unmount "
                                            "{}\" and mount again",
                                            word));
  }
  if (::mount(nullptr, mount.mount_point.c_str(), nullptr, MS_REMOUNT | flags, nullptr) != 0) {
    if (errno == EPERM)
      throw Error::refused(EPERM, "only root may remount; unmount and mount again");
    if (errno != EBUSY) throw Error::io(errno, "the kernel refused");
    throw Error::refused(EBUSY, fmt::format("it is busy; close the files that are being written or "
                                            "were deleted (\"fuser -vm {}\" shows who uses them)",
                                            word));
  }
  if ((flags & MS_RDONLY) != 0) server->sync();
}

void add_missing_flags(const std::string& mount_point, const MountOptions& options) {
  if (!options.choice("nosymfollow", "symfollow").value_or(false)) return;
  const auto place = locate(mount_point);
  if (!place || !place->mount) throw Error::refused(ENOENT, "the mount has gone");
  const unsigned long flags =
      MS_REMOUNT | MS_BIND | new_flags(*place->mount, options, Unnamed::stays);
  if (::mount(nullptr, mount_point.c_str(), nullptr, flags, nullptr) != 0) {
    throw Error::io(errno, "cannot set nosymfollow, which only root may");
  }
}

void enter_mount_namespace(const std::string& name) {
  const bool is_pid = name.find_first_not_of("0123456789") == std::string::npos;
  const std::string path = is_pid ? "/proc/" + name + "/ns/mnt" : name;
  const Descriptor space(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!space || setns(space.get(), CLONE_NEWNS) != 0) {
    throw Error::io(errno, "cannot enter the mount namespace " + name);
  }
}

}  // namespace dictfs::tools
