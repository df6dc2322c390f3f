#include <algorithm>
#include <map>
#include <set>
#include <unordered_set>

#include "store/check/tree_series.h"

namespace dictfs::store::check {
namespace {

using Snapshots = std::map<SnapshotId, SnapshotInfo>;

// Leaves names that are valid and distinct, and inode limits that never fall.
Snapshots check_descriptions(Inspection& inspection) {
  Snapshots snapshots;
  std::set<std::string> names;
  InodeId floor = advance(InodeId::root);
  inspection.each(Table::snapshots, [&](const Row& row) {
    const SnapshotId id{row.key.parts[0]};
    SnapshotInfo& info = snapshots[id] = SnapshotInfo::decode(row.value);
    const SnapshotInfo stored = info;
    for (uint64_t suffix = number(id); !is_valid_name(info.name) || !names.insert(info.name).second;
         ++suffix) {
      info.name = fmt::format("recovered-{}", suffix);
    }
    floor = info.inode_limit = std::max(floor, info.inode_limit);
    if (info.name != stored.name) {
      inspection.note(Kind::snapshot,
                      fmt::format("snapshot name \"{}\" is invalid or taken; it becomes \"{}\"",
                                  stored.name, info.name));
    }
    inspection.compare(fmt::format("the inode limit of snapshot \"{}\"", info.name),
                       number(stored.inode_limit), number(floor));
    if (info.name != stored.name || floor != stored.inode_limit) {
      inspection.rows.put(row.key, info.encode());
    }
  });
  return snapshots;
}

// Directories that a snapshot holds never list a younger inode, so a walk finds its limit.
InodeId limit_of_reachable(Inspection& inspection, SnapshotId id) {
  TreeView tree(inspection.rows, id);
  InodeId highest = InodeId::root;
  std::unordered_set<InodeId> seen = {InodeId::root};
  for (std::vector<InodeId> waiting = {InodeId::root}; !waiting.empty();) {
    const InodeId directory = waiting.back();
    waiting.pop_back();
    inspection.each(tree, KeyRange::prefix(Table::entries, directory), [&](const Row& row) {
      const Entry entry = Entry::decode(row.value);
      highest = std::max(highest, entry.inode);
      if (S_ISDIR(entry.type) && seen.insert(entry.inode).second) waiting.push_back(entry.inode);
    });
  }
  return advance(highest);
}

void recreate(Inspection& inspection, Snapshots& snapshots, SnapshotId id) {
  const auto later = snapshots.upper_bound(id);
  const Superblock& superblock = inspection.rows.superblock();
  const InodeId ceiling =
      later == snapshots.end() ? superblock.next_inode : later->second.inode_limit;
  const InodeId floor =
      later == snapshots.begin() ? advance(InodeId::root) : std::prev(later)->second.inode_limit;
  SnapshotInfo info{fmt::format("recovered-{}", number(id)), Timestamp::now(), ceiling};
  while (
      std::ranges::any_of(snapshots, [&](auto& other) { return other.second.name == info.name; }))
    info.name += "+";
  inspection.rows.put(SnapshotInfo::key(id), info.encode());
  const InodeId limit = id == superblock.latest_snapshot ? superblock.latest_inode_limit
                                                         : limit_of_reachable(inspection, id);
  info.inode_limit = std::clamp(limit, floor, ceiling);
  inspection.rows.put(SnapshotInfo::key(id), info.encode());
  inspection.note_loss(Kind::snapshot,
                       fmt::format("snapshot number {} has lost its name and date; what is left of "
                                   "it becomes snapshot \"{}\"",
                                   number(id), info.name));
  snapshots[id] = std::move(info);
}

void recreate_lost_snapshots(Inspection& inspection, Snapshots& snapshots) {
  const Superblock& superblock = inspection.rows.superblock();
  std::set<SnapshotId> wanted = {superblock.latest_snapshot, superblock.restoring};
  if (!superblock.sweep_pending) {
    TreeSeries(inspection).each_version([&](const Key& key, std::span<const Tree> trees) {
      if (trees.empty()) wanted.insert(history::snapshot_of(key));
    });
  }
  for (const SnapshotId id : wanted) {
    if (id != SnapshotId::live && id < superblock.next_snapshot && !snapshots.contains(id)) {
      recreate(inspection, snapshots, id);
    }
  }
}

void drop_unseen_history(Inspection& inspection) {
  uint64_t count = 0;
  TreeSeries(inspection).each_version([&](const Key& key, std::span<const Tree> trees) {
    if (!trees.empty()) return;
    inspection.rows.erase(key);
    ++count;
  });
  inspection.compare("the number of history rows that serve no snapshot", count, 0);
}

// A repair makes the index anew, so it needs no mending here.
void check_history_index(Inspection& inspection) {
  uint64_t mismatches = 0;
  inspection.each(Table::history, [&](const Row& row) {
    mismatches += inspection.rows.get(history::index_key(row.key)) ? 0 : 1;
  });
  inspection.each(Table::history_index, [&](const Row& row) {
    mismatches += inspection.rows.get(history::from_index_key(row.key)) ? 0 : 1;
  });
  inspection.compare("the number of differences between the history and its index", mismatches, 0);
}

// As opening the store would.
void give_up_unfinished(Superblock& superblock, const Snapshots& snapshots) {
  if (!std::exchange(superblock.snapshot_unfinished, false)) return;
  superblock.sweep_pending = true;
  superblock.latest_snapshot = snapshots.empty() ? SnapshotId::live : snapshots.rbegin()->first;
  superblock.latest_inode_limit =
      snapshots.empty() ? InodeId::none : snapshots.rbegin()->second.inode_limit;
}

}  // namespace

void check_snapshots(Inspection& inspection) {
  inspection.begin_phase("checking snapshots");
  if (!inspection.stamp.is_format_1()) check_history_index(inspection);
  Snapshots snapshots = check_descriptions(inspection);
  give_up_unfinished(inspection.rows.change_superblock(), snapshots);
  recreate_lost_snapshots(inspection, snapshots);
  inspection.report.checked.snapshots = snapshots.size();

  Superblock& superblock = inspection.rows.change_superblock();
  if (!superblock.sweep_pending) drop_unseen_history(inspection);
  const auto mend = [&](std::string_view what, auto& field, auto right) {
    inspection.compare(what, number(field), number(right));
    field = right;
  };
  mend("the number of the latest snapshot", superblock.latest_snapshot,
       snapshots.empty() ? SnapshotId::live : snapshots.rbegin()->first);
  mend("the inode limit of the latest snapshot", superblock.latest_inode_limit,
       snapshots.empty() ? InodeId::none : snapshots.rbegin()->second.inode_limit);
  if (!snapshots.contains(superblock.restoring)) {
    mend("the snapshot being restored", superblock.restoring, SnapshotId::live);
  }
}

}  // namespace dictfs::store::check
