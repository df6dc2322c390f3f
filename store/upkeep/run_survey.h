#pragma once

#include <map>
#include <vector>

#include "base/progress.h"
#include "codecs/scheduler.h"
#include "codecs/selection/page_class.h"
#include "store/upkeep/parts.h"

namespace dictfs::store {

// What a first reading of all the runs that are to be recompressed shows: which of them are alike,
// wherever they lie, and which pages no later page resembles. It holds a hundred bytes for each
// run.
class RunSurvey {
 public:
  // The runs whose pages are mostly of one class.
  struct Family {
    codecs::PageClass page_class;
    uint64_t bytes = 0;
  };

  // In the order in which they will be encoded. `type` is that of a file that has the run.
  void add(RunId id, codecs::DataType type);
  // Call it once. A page that cannot be read counts for nothing.
  void read(const UpkeepParts& parts, const codecs::Scheduler& scheduler,
            const ProgressCallback& progress);

  bool has(RunId id) const { return runs_.contains(id); }
  // The largest first, so that the few like pages in the others find its dictionaries. Never empty.
  const std::vector<Family>& families() const { return families_; }
  // A run that was not added is in the last family, and has no spare slot.
  codecs::PageClass class_of(RunId id) const;
  uint64_t spare_slots(RunId id) const;

 private:
  struct Facts {
    codecs::PageClass page_class;
    uint64_t spare_slots = 0;
  };

  std::vector<std::pair<RunId, codecs::DataType>> order_;
  std::map<RunId, Facts> runs_;
  std::vector<Family> families_ = {{}};
};

}  // namespace dictfs::store
