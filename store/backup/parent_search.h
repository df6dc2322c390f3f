// Finds where a snapshot has given pages, so that a stream can point at them instead of carrying
// them. No index leads from a page to its files, so this is a search with a budget.
#pragma once

#include <map>
#include <vector>

#include "store/store.h"

namespace dictfs::store {

// A bit for each slot of a run.
using SlotSet = uint64_t;
using PageSet = std::map<RunId, SlotSet>;

constexpr SlotSet slot_range(size_t first, size_t end) {
  return first < end ? ~SlotSet{0} >> (kRunSlots - (end - first)) << first : 0;
}
constexpr SlotSet slot_of(PageRef page) {
  return SlotSet{1} << page.slot();
}

// Slots of one run that are consecutive pages of a file.
struct HeldExtent {
  size_t first_slot = 0;
  size_t count = 0;
  InodeId inode = InodeId::none;
  PageIndex first_page{};
};

class ParentSearch {
 public:
  // `likely` are the keys of the chunks to try first. A `thorough` search has no budget.
  ParentSearch(Store& store, SnapshotId parent, std::vector<Key> likely, bool thorough);

  // Takes time in proportion to the number of pages and likely chunks.
  void find(PageSet pages, const ProgressCallback& progress);
  SlotSet found_slots(RunId run) const;
  // Forgets what it returns.
  std::vector<HeldExtent> take(RunId run);

 private:
  void look_at(const Key& key, ByteView value);
  void scan_from(const Key& first, uint64_t max_rows, const ProgressCallback& progress);
  InodeId guess_holder(RunId run);

  Store& store_;
  const SnapshotId parent_;
  const SnapshotInfo info_;
  const std::vector<Key> likely_;
  const bool thorough_;
  PageSet sought_;
  std::map<RunId, std::vector<HeldExtent>> found_;
};

}  // namespace dictfs::store
