#pragma once

#include <map>
#include <mutex>
#include <string_view>

#include "store/commit/committer.h"

namespace dictfs::store {

// A snapshot is one row. From then on an Edit keeps each tree row's old value in Table::history
// before it first changes it, so making a snapshot costs the same for any number of files, and
// deleting or restoring one costs in proportion to what has changed. Thread-safe.
class Snapshots {
 public:
  Snapshots(const EditTarget& target, Committer& committer, Health& health)
      : target_(target), committer_(committer), health_(health) {}

  // Oldest first.
  std::map<SnapshotId, SnapshotInfo> list();

  // These return when the change is durable.
  SnapshotId create(std::string_view name);
  void remove(std::string_view name);
  // Makes the live tree what the snapshot holds; all snapshots stay. Nobody may be using the live
  // tree, and the caller erases the orphans that come back with it.
  void restore(std::string_view name);

  // Completes a removal or a restore that was cut off. In a read-only store, only in memory.
  void finish_pending();

 private:
  SnapshotId require_named(std::string_view name);
  Edit begin_edit();
  void sweep_history();
  void roll_back(SnapshotId snapshot);

  const EditTarget& target_;
  Committer& committer_;
  Health& health_;
  std::mutex mutex_;  // One change at a time.
};

}  // namespace dictfs::store
