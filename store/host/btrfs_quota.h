// The limit of the btrfs subvolume that a folder is in, which statfs does not show. Reading it
// needs no privileges. Limits on groups of subvolumes are not seen.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

namespace dictfs::store {

class BtrfsQuota {
 public:
  // Nothing unless the folder is on btrfs, in a subvolume that has a limit now.
  static std::optional<BtrfsQuota> of(int folder);

  struct Room {
    uint64_t total_bytes = UINT64_MAX;
    uint64_t free_bytes = UINT64_MAX;
  };
  // Blocks that were freed count only once btrfs has committed.
  Room room() const;
  // Waits for it to commit.
  static void count_freed_blocks(int folder);

 private:
  explicit BtrfsQuota(std::string group) : group_(std::move(group)) {}
  uint64_t read(const char* name) const;

  std::string group_;  // Its folder in /sys.
};

}  // namespace dictfs::store
