#pragma once

#include <map>
#include <string_view>

#include "base/progress.h"
#include "store/upkeep/parts.h"

namespace dictfs::store {

// A snapshot is one row. From then on an Edit keeps each tree row's old value in Table::history
// before it first changes it, so making a snapshot costs the same for any number of files, and
// deleting one costs in proportion to what changed while it was the latest. Thread-safe.
class Snapshots {
 public:
  Snapshots(const UpkeepParts& parts, OwedPages& owed) : parts_(parts), owed_(owed) {}

  // Oldest first.
  std::map<SnapshotId, SnapshotInfo> list();

  // These return when the change is durable.
  SnapshotId create(std::string_view name);
  void remove(std::string_view name);
  // Makes the live tree what the snapshot holds; all snapshots stay. Nobody may be using the live
  // tree, and the caller erases the orphans that come back with it.
  void restore(std::string_view name);

  // Completes a restore that was cut off, in a read-only store only in memory, and gives up a
  // snapshot that was not finished.
  void recover();
  // Frees the history of deleted snapshots, if there is any.
  void sweep(const ProgressCallback& progress);

 private:
  SnapshotId require_named(std::string_view name);
  Edit begin_edit();
  void store_owed_pages();
  void give_up_unfinished() REQUIRES(mutex_);
  void note_deletion(Edit& edit, SnapshotBounds latest) REQUIRES(mutex_);
  void sweep_step() REQUIRES(mutex_);
  void roll_back(SnapshotId snapshot);

  const UpkeepParts& parts_;
  OwedPages& owed_;
  Mutex mutex_;  // One change at a time.
  // The sweep has been through the history of all up to this number. It is no deleted snapshot's.
  SnapshotBounds swept_ GUARDED_BY(mutex_);
};

}  // namespace dictfs::store
