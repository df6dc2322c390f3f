#pragma once

#include <condition_variable>
#include <map>
#include <memory>

#include "base/mutex.h"
#include "store/common/ids.h"

namespace dictfs::store {

// The runs of windows that are being encoded. Hints name their pages already, but those cannot be
// shared or built on until they are installed. Thread-safe.
class PendingRuns {
 public:
  // The runs from `first` up to `end` are pending for as long as the result lives.
  std::shared_ptr<const void> add(RunId first, RunId end);
  // The first and end of each window's runs, as of now.
  std::map<RunId, RunId> ranges();
  // Until the window that begins with this run is done with, or the deadline.
  void wait_for(RunId first, std::chrono::steady_clock::time_point deadline);

 private:
  Mutex mutex_;
  std::condition_variable removed_;
  std::map<RunId, RunId> ranges_ GUARDED_BY(mutex_);
};

// The first run of the range that holds the page, or RunId::none.
RunId find_range(const std::map<RunId, RunId>& ranges, PageRef page);

}  // namespace dictfs::store
