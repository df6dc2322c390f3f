#include "store/backup/exclusive_bytes.h"

#include <algorithm>

#include "store/backup/tree_changes.h"
#include "store/engine.h"

namespace dictfs::store {
namespace {

// The names of pages, once for each count that they would lose.
using Released = std::vector<uint64_t>;

bool sees(MetadataReader& reader, SnapshotBounds snapshot, const Key& version) {
  const Key row = history::row_of(version);
  if (row.parts[0] >= number(snapshot.inode_limit)) return false;
  const auto first = reader.seek(history::versions(row, snapshot.id));
  return first && first->key == version;
}

Released references_of(Store& store, SnapshotBounds earlier, SnapshotBounds own, SnapshotId next) {
  Released pages;
  scan_history(store, own.id, next, [&](MetadataReader& reader, const Key& version) {
    if (history::row_of(version).table != Table::chunks || !sees(reader, own, version) ||
        sees(reader, earlier, version)) {
      return;
    }
    const Chunk chunk = Chunk::decode(history::decode(*reader.get(version)).value_or(ByteView()));
    for (const PageRef page : chunk.pages()) {
      if (!page.is_hole()) pages.push_back(page.bits());
    }
  });
  std::ranges::sort(pages);
  return pages;
}

void take_off(Run& run, RunId id, const Released& pages, uint64_t Run::Slot::*count) {
  for (auto name = std::ranges::lower_bound(pages, PageRef(id, 0).bits());
       name != pages.end() && PageRef(*name).run() == id; ++name) {
    const size_t slot = PageRef(*name).slot();
    if (slot < run.slots.size() && run.slots[slot].*count > 0) --(run.slots[slot].*count);
  }
}

// Calls visit(before, after) for each run that would lose counts.
void for_each_run(Store& store, const Released& references, const Released& dependents,
                  FunctionRef<void(const Run&, const Run&)> visit) {
  std::set<RunId> ids;
  for (const Released* pages : {&references, &dependents}) {
    for (const uint64_t name : *pages) ids.insert(ids.end(), PageRef(name).run());
  }
  for (const RunId id : ids) {
    const auto before = MetadataReader(*store.engine().metadata).find<Run>(Run::key(id));
    if (!before) continue;
    Run after = *before;
    take_off(after, id, references, &Run::Slot::references);
    take_off(after, id, dependents, &Run::Slot::dependents);
    visit(*before, after);
  }
}

uint64_t bytes_freed_by(Store& store, const Released& references) {
  Released bases;
  for_each_run(store, references, {}, [&](const Run& before, const Run& after) {
    for (size_t slot = 0; slot < before.slots.size(); ++slot) {
      if (after.is_stored(slot)) continue;
      before.slots[slot].bases.for_each_page([&](codecs::PageName name) { bases.push_back(name); });
    }
  });
  std::ranges::sort(bases);
  uint64_t bytes = 0;
  for_each_run(store, references, bases, [&](const Run& before, const Run& after) {
    bytes += before.live_bytes() - after.live_bytes();
  });
  return bytes;
}

}  // namespace

std::map<SnapshotId, uint64_t> exclusive_bytes(Store& store, const ProgressCallback& progress) {
  // A page that has been overwritten stays in the block map until its successor is compressed.
  if (store.writable()) fits([&] { store.engine().flusher.drain(); });
  const auto snapshots = store.snapshots();
  std::map<SnapshotId, uint64_t> bytes;
  SnapshotBounds earlier;
  for (const auto& [id, info] : snapshots) {
    progress({"measuring snapshots", bytes.size(), snapshots.size(), Progress::Unit::items});
    const SnapshotBounds own{id, info.inode_limit};
    const auto later = snapshots.upper_bound(id);
    const SnapshotId next = later == snapshots.end() ? SnapshotId{kSnapshotLimit} : later->first;
    Released references;
    store.engine().snapshots.hold_still(
        [&] { references = references_of(store, earlier, own, next); });
    bytes[id] = bytes_freed_by(store, references);
    earlier = own;
  }
  return bytes;
}

}  // namespace dictfs::store
