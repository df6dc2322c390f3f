#include "store/upkeep/snapshots.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>

#include "base/log.h"
#include "store/tree/incoming.h"
#include "store/upkeep/steps.h"

namespace dictfs::store {
namespace {

constexpr size_t kSweepStepRows = 64;

SnapshotBounds latest_of(const std::map<SnapshotId, SnapshotInfo>& snapshots) {
  if (snapshots.empty()) return {};
  return {snapshots.rbegin()->first, snapshots.rbegin()->second.inode_limit};
}

void require_valid_name(std::string_view name) {
  if (is_valid_name(name)) return;
  std::string_view cause = "it is not a valid folder name";
  if (name.empty()) cause = "it is empty";
  if (name.find('/') != std::string_view::npos) cause = "it holds a slash";
  if (name.size() > kMaxNameBytes) cause = "it is longer than 255 bytes";
  throw Error::refused(
      EINVAL, fmt::format("\"{}\" cannot name a snapshot: {}; choose another name", name, cause));
}

// Makes the live tree as it is the latest snapshot, but for its row.
SnapshotId begin_snapshot(Superblock& superblock, SnapshotInfo& info) {
  const SnapshotId id = superblock.next_snapshot;
  if (number(id) >= kSnapshotLimit) {
    throw Error::refused(ENOSPC, "the store has no snapshot numbers left");
  }
  superblock.next_snapshot = advance(id);
  superblock.latest_snapshot = id;
  info.inode_limit = superblock.latest_inode_limit = superblock.next_inode;
  info.inode_count = superblock.inode_count;
  return id;
}

void finish_snapshot(Edit& edit, SnapshotId id, SnapshotInfo info) {
  info.run_limit = edit.transaction().superblock().next_run;
  edit.transaction().put(SnapshotInfo::key(id), info.encode());
}

}  // namespace

std::map<SnapshotId, SnapshotInfo> Snapshots::list_all() {
  std::map<SnapshotId, SnapshotInfo> snapshots;
  scan_in_steps(parts_.metadata, KeyRange::prefix(Table::snapshots), [&](auto&, const Row& row) {
    SnapshotInfo& info = snapshots[SnapshotId{row.key.parts[0]}] = SnapshotInfo::decode(row.value);
    if (info.uuid.is_nil())
      info.uuid = SnapshotInfo::derive_uuid(parts_.metadata.store_id(), row.key, row.value);
  });
  return snapshots;
}

std::map<SnapshotId, SnapshotInfo> Snapshots::list() {
  auto snapshots = list_all();
  std::erase_if(snapshots, [](const auto& entry) { return entry.second.is_temporary; });
  return snapshots;
}

std::pair<SnapshotId, SnapshotInfo> Snapshots::find(std::string_view name) {
  for (const auto& [id, info] : list()) {
    if (info.name == name) return {id, info};
  }
  throw Error::refused(
      ENOENT, fmt::format("there is no snapshot \"{}\"; see \"dictfs snapshot list\"", name));
}

Edit Snapshots::begin_edit() {
  return parts_.health.writable() ? parts_.admission.edit() : Edit(parts_.target);
}

void Snapshots::require_unused(std::string_view name) {
  require_valid_name(name);
  if (std::ranges::any_of(list(), [&](const auto& entry) { return entry.second.name == name; })) {
    throw Error::refused(
        EEXIST,
        fmt::format("snapshot \"{}\" already exists; delete it or choose another name", name));
  }
}

SnapshotId Snapshots::create(std::string_view name) {
  const Lock lock(mutex_);
  require_unused(name);
  const SnapshotId id = take({.name = std::string(name), .uuid = Uuid::random()});
  parts_.committer.commit();
  return id;
}

SnapshotId Snapshots::take(SnapshotInfo info) {
  parts_.flusher.drain();
  const auto claim = parts_.admission.claim(0);
  SnapshotId id{};
  info.created = Timestamp::now();
  {
    Edit edit = parts_.admission.edit();
    Superblock& superblock = edit.transaction().change_superblock();
    if (superblock.restoring != SnapshotId::live) {
      throw Error::refused(
          EBUSY, "the tree is only partly restored from a snapshot; mount the store again");
    }
    const SnapshotBounds earlier{superblock.latest_snapshot, superblock.latest_inode_limit};
    id = begin_snapshot(superblock, info);
    superblock.snapshot_unfinished = true;
    edit.commit();
    owed_.begin(parts_.buffer.all_pages(), earlier);
  }
  try {
    store_owed_pages();
    Edit edit = parts_.admission.edit();
    edit.transaction().change_superblock().snapshot_unfinished = false;
    finish_snapshot(edit, id, std::move(info));
    edit.commit();
  } catch (const Error&) {
    give_up_unfinished();
    throw;
  }
  return id;
}

void Snapshots::store_owed_pages() {
  parts_.flusher.drain();
  // Those that were overwritten or deleted before their turn.
  for (size_t rounds_in_vain = 0; rounds_in_vain < 3;) {
    std::vector<BufferedPage> pages;
    {
      const MetadataReader reader(parts_.metadata);
      pages = owed_.some(parts_.flusher.limits().window_pages);
    }
    if (pages.empty()) return;
    parts_.flusher.write_now(pages);
    const MetadataReader reader(parts_.metadata);
    const auto is_owed = [&](const BufferedPage& page) { return owed_.contains(page); };
    rounds_in_vain = std::ranges::all_of(pages, is_owed) ? rounds_in_vain + 1 : 0;
  }
  throw Error::corruption("a file's metadata is damaged; run \"dictfs fsck --repair\"");
}

void Snapshots::give_up_unfinished() {
  const SnapshotBounds latest = latest_of(list_all());
  // Past admission, which might refuse it.
  Edit edit(parts_.target);
  owed_.clear();
  edit.transaction().change_superblock().snapshot_unfinished = false;
  note_deletion(edit, latest);
}

void Snapshots::note_deletion(Edit& edit, SnapshotBounds latest) {
  Superblock& superblock = edit.transaction().change_superblock();
  superblock.latest_snapshot = latest.id;
  superblock.latest_inode_limit = latest.inode_limit;
  superblock.sweep_pending = true;
  edit.commit();
  swept_ = {};
}

void Snapshots::drop(SnapshotId id) {
  auto others = list_all();
  others.erase(id);
  Edit edit = parts_.admission.edit();
  edit.transaction().erase(SnapshotInfo::key(id));
  note_deletion(edit, latest_of(others));
}

void Snapshots::remove(std::string_view name) {
  {
    const Lock lock(mutex_);
    drop(find(name).first);
  }
  sweep(ignore_progress);
  parts_.committer.commit();
}

void Snapshots::with_temporary(FunctionRef<void(SnapshotId)> use) {
  SnapshotId id{};
  {
    const Lock lock(mutex_);
    const Uuid uuid = Uuid::random();
    id = take({.name = "temporary-" + to_string(uuid), .uuid = uuid, .is_temporary = true});
  }
  const auto end = [&] {
    try {
      {
        const Lock lock(mutex_);
        // A rollback that was cut off needs it until the next open.
        if (MetadataReader(parts_.metadata).superblock().restoring == id) return;
        drop(id);
      }
      sweep(ignore_progress);
    } catch (const Error& error) {
      log_warning("cannot free a temporary snapshot now: {}", error.what());
    }
  };
  try {
    use(id);
  } catch (...) {
    end();
    throw;
  }
  end();
}

void Snapshots::hold_still(FunctionRef<void()> look) {
  const Lock lock(mutex_);
  look();
}

bool Snapshots::begin_replacement(const Replacement& replacement) {
  Edit edit = parts_.admission.edit();
  Transaction& rows = edit.transaction();
  Superblock& superblock = rows.change_superblock();
  const Key first_change(Table::history_index, replacement.before);
  if (superblock.latest_snapshot != replacement.before || !parts_.buffer.is_empty() ||
      superblock.next_inode != superblock.latest_inode_limit ||
      rows.seek(KeyRange::prefix(Table::history_index).from(first_change))) {
    return false;
  }
  superblock.restoring = replacement.before;
  superblock.next_inode = std::max(superblock.next_inode, replacement.info.inode_limit);
  edit.commit();
  return true;
}

// Until the last edit the store says that it is being restored to `before`, so that an open after a
// crash takes it back there.
bool Snapshots::replace_tree(const Replacement& replacement, FunctionRef<void()> build) {
  const Lock lock(mutex_);
  require_unused(replacement.info.name);
  if (!begin_replacement(replacement)) return false;
  try {
    build();
    Edit edit = parts_.admission.edit();
    Superblock& superblock = edit.transaction().change_superblock();
    SnapshotInfo info = replacement.info;
    const SnapshotId id = begin_snapshot(superblock, info);
    finish_snapshot(edit, id, std::move(info));
    if (replacement.stays_live) superblock.restoring = SnapshotId::live;
    edit.transaction().erase(incoming::state_key());
    edit.commit();
  } catch (...) {
    roll_back(replacement.before);
    throw;
  }
  if (!replacement.stays_live) roll_back(replacement.before);
  return true;
}

// The state's row is the first to go.
void Snapshots::discard_incoming() {
  edit_in_steps([&] { return parts_.admission.edit(); }, KeyRange::prefix(Table::incoming),
                [](Edit& edit, const Row& row) { incoming::erase(edit, row.key); });
}

void Snapshots::sweep(const ProgressCallback& progress) {
  Progress steps{.phase = "freeing deleted snapshots", .unit = Progress::Unit::items};
  for (; MetadataReader(parts_.metadata).superblock().sweep_pending; steps.done += kSweepStepRows) {
    progress(steps);
    const Lock lock(mutex_);
    sweep_step();
  }
}

// Goes through the snapshots in order, and through the history that lies between two of them.
void Snapshots::sweep_step() {
  Edit edit = parts_.admission.edit();
  Transaction& rows = edit.transaction();
  SnapshotBounds swept = swept_;
  for (size_t count = 0; count < kSweepStepRows; ++count) {
    const SnapshotId after = advance(swept.id);
    const auto next = rows.seek(KeyRange::prefix(Table::snapshots).from(SnapshotInfo::key(after)));
    const auto version =
        rows.seek(KeyRange::prefix(Table::history_index).from(Key(Table::history_index, after)));
    if (!version) {
      rows.change_superblock().sweep_pending = false;
      break;
    }
    if (next && next->key.parts[0] <= version->key.parts[0]) {
      swept = {SnapshotId{next->key.parts[0]}, SnapshotInfo::decode(next->value).inode_limit};
    } else {
      edit.retire_history(history::from_index_key(version->key), swept);
    }
  }
  edit.commit();
  swept_ = swept;
}

void Snapshots::restore(std::string_view name) {
  const Lock lock(mutex_);
  const SnapshotId id = find(name).first;
  parts_.flusher.drain();
  {
    Edit edit = parts_.admission.edit();
    ByteReader::require(parts_.buffer.is_empty(),
                        "a file's metadata is damaged; run \"dictfs fsck --repair\"");
    edit.transaction().change_superblock().restoring = id;
    edit.commit();
  }
  roll_back(id);
  parts_.committer.commit();
}

// No step changes what the snapshot holds, so the whole can be run again from the start.
void Snapshots::roll_back(SnapshotId snapshot) {
  const auto info =
      MetadataReader(parts_.metadata).require<SnapshotInfo>(SnapshotInfo::key(snapshot));
  const auto begin = [&] { return begin_edit(); };
  const auto restore_row = [&](Edit& edit, const Key& key) {
    edit.take_part_in_replacement();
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

void Snapshots::recover() {
  const Lock lock(mutex_);
  const Superblock superblock = MetadataReader(parts_.metadata).superblock();
  if (superblock.snapshot_unfinished) give_up_unfinished();
  if (superblock.restoring != SnapshotId::live) roll_back(superblock.restoring);
  if (parts_.health.writable()) drop_leftovers();
}

void Snapshots::drop_leftovers() {
  try {
    for (const auto& [id, info] : list_all()) {
      if (info.is_temporary) drop(id);
    }
    const auto first = MetadataReader(parts_.metadata).seek(KeyRange::prefix(Table::incoming));
    if (first && first->key != incoming::state_key()) discard_incoming();
  } catch (const Error& error) {
    if (!error.is_out_of_space() && error.kind() != Error::Kind::corruption) throw;
    log_warning("cannot free what an interrupted command has left: {}", error.what());
  }
}

}  // namespace dictfs::store
