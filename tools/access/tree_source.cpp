#include "tools/access/tree_source.h"

#include <fmt/core.h>
#include <sys/sysmacros.h>

#include <algorithm>
#include <cerrno>

#include "fs/filesystem.h"
#include "fs/import/tree_walk.h"
#include "tools/access/mount_server.h"
#include "tools/access/open_store.h"
#include "tools/access/target.h"

namespace dictfs::tools {

TreeSource::TreeSource(const std::string& path) : path_(path) {
  if (struct stat status{}; stat(path.c_str(), &status) == 0 && !has_store_files(path)) {
    if (!S_ISDIR(status.st_mode)) {
      throw Error::refused(ENOTDIR, "it is not a folder, a store or an image; name one of those");
    }
    const auto location = locate(path);
    if (location && location->mount) store_path_ = known_store_path(*location->mount);
    return;
  }
  const Target target = resolve_inner_target(path);
  store_path_ = target.store_path;
  path_ = target.inner_path;
  for (const MountEntry& mount : mounts_of(store_path_)) {
    if (mount.read_only || mount.root != "/" || mount.is_dead()) continue;
    path_.insert(0, mount.mount_point);
    return;
  }
  store_ = open_store(store_path_, {.access = store::OpenOptions::Access::read_only});
}

TreeSource::~TreeSource() = default;

void TreeSource::leave_out(const std::string& path) {
  struct stat status {};
  if (stat(path.c_str(), &status) == 0) files_.emplace_back(status.st_dev, status.st_ino);
}

std::vector<fs::ImportProblem> TreeSource::walk(const fs::TreeSink& sink,
                                                const ProgressCallback& progress) {
  if (store_) {
    fs::Filesystem filesystem(*store_);
    return fs::walk_tree(fs::open_stored_folder(filesystem, path_), sink, progress);
  }
  const auto leaves_out = [this](const struct stat& status) {
    const dev_t device = status.st_dev;
    return std::ranges::count(files_, std::pair(device, status.st_ino)) > 0 ||
           (S_ISDIR(status.st_mode) &&
            std::ranges::count(devices_, fmt::format("{}:{}", major(device), minor(device))) > 0);
  };
  return fs::walk_tree(fs::open_host_folder(path_, leaves_out), sink, progress);
}

}  // namespace dictfs::tools
