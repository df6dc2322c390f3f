#include "fs/fuse/take_back.h"

#include <fcntl.h>
#include <fmt/core.h>

#include <cerrno>
#include <system_error>
#include <thread>

#include "base/descriptor.h"
#include "fs/fuse/request_loop.h"

namespace dictfs::fs::fuse {
namespace {

bool truncate_through_mount(const Mount& mount, const Status& file, const std::string& path) {
  const Descriptor found(open((mount.mount_point + path).c_str(), O_PATH | O_NOFOLLOW | O_CLOEXEC));
  // The mount or the file may have been moved, and another put in its place.
  struct statx facts {};
  return found &&
         statx(found.get(), "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_INO, &facts) == 0 &&
         fmt::format("{}:{}", facts.stx_dev_major, facts.stx_dev_minor) == mount.device &&
         facts.stx_ino == file.id.bits() &&
         truncate(fmt::format("/proc/thread-self/fd/{}", found.get()).c_str(),
                  static_cast<off_t>(file.inode.size)) == 0;
}

bool shrink(Mount& mount, const Status& file, const std::string& path) {
  bool was_shrunk = false;
  mount.loop->wait_for_requests([&] {
    try {
      const std::jthread shrinker([&] {
        // Were the process killed meanwhile, this thread would wait for a reply for as long as it
        // kept the FUSE device open, which is for ever.
        if (close_range(STDERR_FILENO + 1, ~0U, CLOSE_RANGE_UNSHARE) != 0) return;
        mount.refused_writes.set_shrinker(file.id.inode, gettid());
        was_shrunk = truncate_through_mount(mount, file, path);
      });
    } catch (const std::system_error&) {
      // Without a thread, the inode is superseded.
    }
  });
  return was_shrunk;
}

// Returns the names that the kernel must look up again.
std::vector<Browser::Name> correct_size(Mount& mount, const Status& file) {
  Browser& browser = mount.filesystem.browser();
  std::vector<Browser::Name> names;
  bool was_shrunk = false;
  try {
    names = browser.names_of(file);
    // Only for readers' sake, since it keeps the mount busy for a moment.
    was_shrunk = !names.empty() && mount.filesystem.holds().is_open(file.id) &&
                 shrink(mount, file, browser.path_of(names.front()));
  } catch (const std::exception&) {
    errno_of_current_exception(file.id.bits());
  }
  mount.refused_writes.end_outdated(file.id.inode, was_shrunk);
  if (was_shrunk) names.clear();
  return names;
}

}  // namespace

void take_back_refused_writes(Mount& mount, FileId file) {
  if (!mount.refused_writes.is_pending(file)) return;
  const Status status = mount.filesystem.browser().status(file);
  const bool is_outdated = mount.refused_writes.settle(file.inode, status.inode.size);
  if (!is_outdated && mount.filesystem.holds().has_writers(file)) return;
  const auto names = is_outdated ? correct_size(mount, status) : std::vector<Browser::Name>();
  mount.loop->wait_for_requests([&] {
    // A stat() that wants only the size sends no request, unless it must look the name up.
    for (const auto& [directory, name] : names) mount.kernel_cache.name_changed(directory, name);
    mount.refused_writes.drop_stale_pages(file, [&] { mount.kernel_cache.content_changed(file); });
  });
}

void require_current_inode(Mount& mount, FileId file) {
  RefusedWrites& refused = mount.refused_writes;
  if (!refused.is_pending(file) ||
      refused.is_shrinker(file, RequestLoop::current_request().caller)) {
    return;
  }
  if (refused.is_superseded(file)) throw Error::refused(ESTALE);
  const uint64_t size_bytes = mount.filesystem.browser().status(file).inode.size;
  mount.loop->wait_for_requests([&] { refused.await_settling(file, size_bytes); });
  if (refused.is_outdated(file)) throw Error::refused(ESTALE);
}

}  // namespace dictfs::fs::fuse
