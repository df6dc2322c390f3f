#include "store/upkeep/snapshots.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>

#include "store/upkeep/steps.h"

namespace dictfs::store {
namespace {

void require_valid_name(std::string_view name) {
  if (is_valid_name(name)) return;
  std::string_view cause = "it is not a valid folder name";
  if (name.empty()) cause = "it is empty";
  if (name.find('/') != std::string_view::npos) cause = "it holds a slash";
  if (name.size() > kMaxNameBytes) cause = "it is longer than 255 bytes";
  throw Error::refused(
      EINVAL, fmt::format("\"{}\" cannot name a snapshot: {}; choose another name", name, cause));
}

}  // namespace

std::map<SnapshotId, SnapshotInfo> Snapshots::list() {
  std::map<SnapshotId, SnapshotInfo> snapshots;
  scan_in_steps(target_.metadata, KeyRange::prefix(Table::snapshots), [&](auto&, const Row& row) {
    snapshots[SnapshotId{row.key.parts[0]}] = SnapshotInfo::decode(row.value);
  });
  return snapshots;
}

SnapshotId Snapshots::require_named(std::string_view name) {
  for (const auto& [id, info] : list()) {
    if (info.name == name) return id;
  }
  throw Error::refused(
      ENOENT, fmt::format("there is no snapshot \"{}\"; see \"dictfs snapshot list\"", name));
}

Edit Snapshots::begin_edit() {
  return health_.writable() ? committer_.edit() : Edit(target_);
}

SnapshotId Snapshots::create(std::string_view name) {
  require_valid_name(name);
  const std::lock_guard lock(mutex_);
  if (std::ranges::any_of(list(), [&](const auto& entry) { return entry.second.name == name; })) {
    throw Error::refused(
        EEXIST,
        fmt::format("snapshot \"{}\" already exists; delete it or choose another name", name));
  }
  const auto claim = committer_.claim(0);
  SnapshotId id{};
  {
    Edit edit = committer_.edit_settled();
    Superblock& superblock = edit.transaction().change_superblock();
    id = superblock.next_snapshot;
    if (number(id) >= kSnapshotLimit) {
      throw Error::refused(ENOSPC, "the store has no snapshot numbers left");
    }
    superblock.next_snapshot = advance(id);
    superblock.latest_snapshot = id;
    superblock.latest_inode_limit = superblock.next_inode;
    const SnapshotInfo info{std::string(name), Timestamp::now(), superblock.next_inode,
                            superblock.inode_count};
    edit.transaction().put(SnapshotInfo::key(id), info.encode());
    edit.commit();
  }
  committer_.checkpoint();
  return id;
}

void Snapshots::remove(std::string_view name) {
  const std::lock_guard lock(mutex_);
  const SnapshotId id = require_named(name);
  auto others = list();
  others.erase(id);
  {
    Edit edit = committer_.edit();
    Superblock& superblock = edit.transaction().change_superblock();
    superblock.latest_snapshot = others.empty() ? SnapshotId::live : others.rbegin()->first;
    superblock.latest_inode_limit =
        others.empty() ? InodeId::none : others.rbegin()->second.inode_limit;
    superblock.sweep_pending = true;
    edit.transaction().erase(SnapshotInfo::key(id));
    edit.commit();
  }
  sweep_history();
  committer_.checkpoint();
}

void Snapshots::sweep_history() {
  const auto snapshots = list();
  std::optional<Key> previous;
  edit_in_steps([&] { return begin_edit(); }, KeyRange::prefix(Table::history),
                [&](Edit& edit, const Row& row) {
                  // The row serves the snapshots after its previous version, up to its own. Of
                  // those, the newest has the most inodes.
                  const Key versioned = history::row_of(row.key);
                  const bool has_earlier = previous && history::row_of(*previous) == versioned;
                  const SnapshotId after =
                      has_earlier ? history::snapshot_of(*previous) : SnapshotId::live;
                  auto newest = snapshots.upper_bound(history::snapshot_of(row.key));
                  if (newest != snapshots.begin() && (--newest)->first > after &&
                      versioned.parts[0] < number(newest->second.inode_limit)) {
                    previous = row.key;
                  } else {
                    edit.erase_history(row);
                  }
                });
  Edit edit = begin_edit();
  edit.transaction().change_superblock().sweep_pending = false;
  edit.commit();
}

void Snapshots::restore(std::string_view name) {
  const std::lock_guard lock(mutex_);
  const SnapshotId id = require_named(name);
  {
    Edit edit = committer_.edit_settled();
    edit.transaction().change_superblock().restoring = id;
    edit.commit();
  }
  roll_back(id);
  committer_.checkpoint();
}

// No step changes what the snapshot holds, so the whole can be run again from the start.
void Snapshots::roll_back(SnapshotId snapshot) {
  const auto info =
      MetadataReader(target_.metadata).require<SnapshotInfo>(SnapshotInfo::key(snapshot));
  const auto begin = [&] { return begin_edit(); };
  const auto restore_row = [&](Edit& edit, const Key& key) {
    const auto wanted = TreeView(edit.transaction(), snapshot).get(key);
    const auto present = edit.tree().get(key);
    if (wanted ? present && std::ranges::equal(*wanted, *present) : !present) return;
    edit.set_row(key, wanted ? std::optional(copy_of(*wanted)) : std::nullopt);
  };
  edit_in_steps(begin, KeyRange::prefix(Table::history),
                [&](Edit& edit, const Row& row) { restore_row(edit, history::row_of(row.key)); });
  for (const Table table : kTreeTables) {
    edit_in_steps(begin, KeyRange::prefix(table).from(Key(table, info.inode_limit)),
                  [&](Edit& edit, const Row& row) { restore_row(edit, row.key); });
  }
  Edit edit = begin_edit();
  Superblock& superblock = edit.transaction().change_superblock();
  superblock.inode_count = info.inode_count;
  superblock.restoring = SnapshotId::live;
  edit.commit();
}

void Snapshots::finish_pending() {
  const std::lock_guard lock(mutex_);
  const Superblock superblock = MetadataReader(target_.metadata).superblock();
  if (superblock.restoring != SnapshotId::live) roll_back(superblock.restoring);
  if (superblock.sweep_pending && health_.writable()) sweep_history();
}

}  // namespace dictfs::store
