#include "store/backup/parent_search.h"

#include <algorithm>
#include <bit>

#include "store/backup/tree_changes.h"

namespace dictfs::store {
namespace {

// In chunks: around each guess, and from the start of the tree.
constexpr uint64_t kRowsAroundGuess = 256;
constexpr uint64_t kLeastRows = 2048;
constexpr uint64_t kRowsPerPage = 128;
constexpr uint64_t kChunksPerView = 256;

SnapshotInfo info_of(Store& store, SnapshotId id) {
  return store.view([&](MetadataReader& reader) {
    const TreeView exists(reader, id);
    return reader.require<SnapshotInfo>(SnapshotInfo::key(id));
  });
}

}  // namespace

ParentSearch::ParentSearch(Store& store, SnapshotId parent, std::vector<Key> likely, bool thorough)
    : store_(store),
      parent_(parent),
      info_(info_of(store, parent)),
      likely_(std::move(likely)),
      thorough_(thorough) {}

void ParentSearch::look_at(const Key& key, ByteView value) {
  const Chunk chunk = Chunk::decode(value);
  const InodeId inode{key.parts[0]};
  for (size_t place = 0; place < chunk.pages().size(); ++place) {
    const PageRef page = chunk.at(place);
    const auto sought = sought_.find(page.run());
    if (sought == sought_.end() || (sought->second & slot_of(page)) == 0) continue;
    if ((sought->second &= ~slot_of(page)) == 0) sought_.erase(sought);
    const PageIndex index = advance(first_page_of(ChunkIndex{key.parts[1]}), place);
    std::vector<HeldExtent>& extents = found_[page.run()];
    HeldExtent* last = extents.empty() ? nullptr : &extents.back();
    if (last != nullptr && last->inode == inode && last->first_slot + last->count == page.slot() &&
        advance(last->first_page, last->count) == index) {
      ++last->count;
    } else {
      extents.push_back({page.slot(), 1, inode, index});
    }
  }
}

void ParentSearch::scan_from(const Key& first, uint64_t max_rows,
                             const ProgressCallback& progress) {
  std::optional<KeyRange> rest = KeyRange::prefix(Table::chunks).from(first);
  for (uint64_t rows = 0; rest && rows < max_rows && !sought_.empty();) {
    progress({"looking for shared pages", rows, 0, Progress::Unit::items});
    store_.view([&](MetadataReader& reader) {
      TreeView tree(reader, parent_);
      rest = scan(tree, *rest, [&](const Row& row) {
        if (!tree.get(orphan_key(InodeId{row.key.parts[0]}))) look_at(row.key, row.value);
        return ++rows % kChunksPerView != 0 && !sought_.empty();
      });
    });
  }
}

// Most files are written when they are made, so runs rise with inodes. This bisects for the last
// file that starts before the run.
InodeId ParentSearch::guess_holder(RunId run) {
  return store_.view([&](MetadataReader& reader) {
    TreeView tree(reader, parent_);
    uint64_t low = 0;
    for (uint64_t high = number(info_.inode_limit); low + 1 < high;) {
      const uint64_t middle = low + (high - low) / 2;
      const auto row =
          tree.seek({Key(Table::chunks, middle), KeyRange::prefix(Table::chunks, high - 1).last});
      const Chunk chunk = row ? Chunk::decode(row->value) : Chunk();
      if (!chunk.pages().empty() && chunk.pages().back().run() < run) {
        low = row->key.parts[0];
      } else {
        high = middle;
      }
    }
    return InodeId{low};
  });
}

void ParentSearch::find(PageSet pages, const ProgressCallback& progress) {
  sought_ = std::move(pages);
  if (info_.run_limit != RunId::none)
    sought_.erase(sought_.lower_bound(info_.run_limit), sought_.end());
  for (auto& [run, slots] : sought_) slots &= ~found_slots(run);
  std::erase_if(sought_, [](const auto& entry) { return entry.second == 0; });
  for (auto key = likely_.begin(); key != likely_.end() && !sought_.empty(); ++key) {
    store_.view([&](MetadataReader& reader) {
      if (const auto value = NamedTree(reader, parent_).get(*key)) look_at(*key, *value);
    });
  }
  uint64_t budget = kLeastRows;
  for (const auto& [run, slots] : sought_) budget += kRowsPerPage * std::popcount(slots);
  for (auto next = sought_.begin(); next != sought_.end();) {
    const RunId run = next->first;
    scan_from(Key(Table::chunks, guess_holder(run)), kRowsAroundGuess, progress);
    next = sought_.upper_bound(run);
  }
  scan_from(Key(Table::chunks), thorough_ ? UINT64_MAX : budget, progress);
}

SlotSet ParentSearch::found_slots(RunId run) const {
  const auto found = found_.find(run);
  if (found == found_.end()) return 0;
  SlotSet slots = 0;
  for (const HeldExtent& one : found->second) {
    slots |= slot_range(one.first_slot, one.first_slot + one.count);
  }
  return slots;
}

std::vector<HeldExtent> ParentSearch::take(RunId run) {
  auto node = found_.extract(run);
  return node ? std::move(node.mapped()) : std::vector<HeldExtent>();
}

}  // namespace dictfs::store
