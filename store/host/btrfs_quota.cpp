#include "store/host/btrfs_quota.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <linux/btrfs.h>
#include <linux/btrfs_tree.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <charconv>

#include "base/descriptor.h"
#include "store/common/uuid.h"

namespace dictfs::store {

std::optional<BtrfsQuota> BtrfsQuota::of(int folder) {
  btrfs_ioctl_fs_info_args filesystem{};
  btrfs_ioctl_ino_lookup_args subvolume{.objectid = BTRFS_FIRST_FREE_OBJECTID};
  if (ioctl(folder, BTRFS_IOC_FS_INFO, &filesystem) != 0 ||
      ioctl(folder, BTRFS_IOC_INO_LOOKUP, &subvolume) != 0) {
    return std::nullopt;
  }
  const std::string uuid = to_string(Uuid{std::to_array(filesystem.fsid)});
  BtrfsQuota quota(fmt::format("/sys/fs/btrfs/{}/qgroups/0_{}/", uuid, subvolume.treeid));
  if (quota.room().total_bytes == UINT64_MAX) return std::nullopt;
  return quota;
}

// 0 if it cannot be read.
uint64_t BtrfsQuota::read(const char* name) const {
  const Descriptor file(open((group_ + name).c_str(), O_RDONLY | O_CLOEXEC));
  std::array<char, 32> text{};
  uint64_t value = 0;
  if (file && ::read(file.get(), text.data(), text.size()) > 0)
    std::from_chars(text.data(), text.data() + text.size(), value);
  return value;
}

BtrfsQuota::Room BtrfsQuota::room() const {
  Room room;
  const uint64_t reserved =
      read("rsv_data") + read("rsv_meta_pertrans") + read("rsv_meta_prealloc");
  for (const auto& [limit_name, used_name] :
       {std::pair("max_referenced", "referenced"), std::pair("max_exclusive", "exclusive")}) {
    const uint64_t limit = read(limit_name);
    if (limit == 0) continue;
    room.total_bytes = std::min(room.total_bytes, limit);
    room.free_bytes =
        std::min(room.free_bytes, limit - std::min(limit, read(used_name) + reserved));
  }
  return room;
}

void BtrfsQuota::count_freed_blocks(int folder) {
  ioctl(folder, BTRFS_IOC_SYNC);
}

}  // namespace dictfs::store
