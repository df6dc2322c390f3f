#pragma once

#include <set>
#include <unordered_map>

#include "fs/node.h"
#include "fs/report/run_cache.h"
#include "fs/report/usage.h"
#include "store/store.h"

namespace dictfs::fs::report {

// Counts pages, each only the first time that it is met.
class PageCounter {
 public:
  // Within one tree a page with one reference is met only once, and need not be remembered. Several
  // snapshots can all see that one reference.
  PageCounter(store::Store& store, bool several_trees)
      : store_(store), several_trees_(several_trees) {}

  // Adds a regular file to `usage`, all but the sizes of the dictionaries. Calls `pause` between
  // steps, with no lock held.
  void add_file(const Status& file, Usage& usage, const std::function<void()>& pause);
  // The records that the chunks in `range` name and that were not met before. The range lies in
  // Table::chunks or in its history.
  uint64_t unmet_bytes(const store::KeyRange& range);

  // What the files that were added need, parts of catenations included.
  const std::set<store::DictionaryId>& dictionaries() const { return dictionaries_; }

 private:
  void add_chunk(RunCache& runs, const store::Row& row, uint64_t file_size, Usage& usage);
  bool meet(store::PageRef page, const store::Run::Slot& slot);

  store::Store& store_;
  const bool several_trees_;
  std::unordered_map<store::RunId, uint64_t> met_slots_;  // A bit for each slot.
  std::set<store::DictionaryId> dictionaries_;
};

}  // namespace dictfs::fs::report
