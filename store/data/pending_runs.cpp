#include "store/data/pending_runs.h"

namespace dictfs::store {

std::shared_ptr<const void> PendingRuns::add(RunId first, RunId end) {
  const Lock lock(mutex_);
  ranges_[first] = end;
  return {this, [this, first](const void*) {
            const Lock removing(mutex_);
            ranges_.erase(first);
            removed_.notify_all();
          }};
}

std::map<RunId, RunId> PendingRuns::ranges() {
  const Lock lock(mutex_);
  return ranges_;
}

void PendingRuns::wait_for(RunId first, std::chrono::steady_clock::time_point deadline) {
  Lock lock(mutex_);
  while (ranges_.contains(first) && lock.wait(removed_, deadline)) {
  }
}

RunId find_range(const std::map<RunId, RunId>& ranges, PageRef page) {
  auto after = ranges.upper_bound(page.run());
  if (after == ranges.begin() || page.run() >= (--after)->second) return RunId::none;
  return after->first;
}

}  // namespace dictfs::store
