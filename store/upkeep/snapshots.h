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

  // Oldest first, without the temporary ones.
  std::map<SnapshotId, SnapshotInfo> list();
  // Throws a refusal (ENOENT) if there is none.
  std::pair<SnapshotId, SnapshotInfo> find(std::string_view name);

  // These return when the change is durable.
  SnapshotId create(std::string_view name);
  void remove(std::string_view name);
  // Makes the live tree what the snapshot holds; all snapshots stay. Nobody may be using the live
  // tree, and the caller erases the orphans that come back with it.
  void restore(std::string_view name);

  // Calls `use` with a snapshot that lasts for the call.
  void with_temporary(FunctionRef<void(SnapshotId)> use);
  // Calls `look`, during which no snapshot is made or deleted and no history moves.
  void hold_still(FunctionRef<void()> look);

  struct Replacement {
    SnapshotId before;  // A temporary snapshot of the live tree as it is.
    SnapshotInfo info;  // The new snapshot's name, time and UUID, and a floor for its inode limit.
    bool stays_live = true;  // Or else the live tree goes back to what it was.
  };
  // Has `build` change the live tree, which nobody else can meanwhile, and makes the result a
  // snapshot. An error or a crash undoes it all. False if the tree has changed since `before`.
  bool replace_tree(const Replacement& replacement, FunctionRef<void()> build);
  // Erases all that an unfinished receive has left.
  void discard_incoming();

  // Completes a restore that was cut off, in a read-only store only in memory, and gives up the
  // snapshots that were not finished or were temporary.
  void recover();
  // Frees the history of deleted snapshots, if there is any.
  void sweep(const ProgressCallback& progress);

 private:
  std::map<SnapshotId, SnapshotInfo> list_all();
  void require_unused(std::string_view name);
  SnapshotId take(SnapshotInfo info) REQUIRES(mutex_);
  void drop(SnapshotId id) REQUIRES(mutex_);
  bool begin_replacement(const Replacement& replacement) REQUIRES(mutex_);
  void drop_leftovers() REQUIRES(mutex_);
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
