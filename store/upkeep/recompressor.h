#pragma once

#include <atomic>
#include <functional>
#include <mutex>
#include <optional>

#include "base/progress.h"
#include "store/common/operations.h"
#include "store/upkeep/parts.h"

namespace dictfs::store {

// Encodes stored pages anew, like data together, with dictionaries trained on them, and keeps the
// smaller record of each. A page keeps its name, so all that share it gain and no file's times
// change. The old records become garbage. Thread-safe.
class Recompressor {
 public:
  explicit Recompressor(const UpkeepParts& parts) : parts_(parts) {}

  // Takes each run that has had less effort than `mode` gives, or that is stale as RewriteRules has
  // it. Without `mode`, each file gets its own; a file that is set to "off" stays so either way.
  // `on_resized` hears of each live file whose stored size changed.
  RecompressResult run(std::optional<codecs::Mode> mode, const ProgressCallback& progress,
                       const std::function<void(InodeId)>& on_resized);

  // Data has not changed for a while if it meets either condition.
  struct Cold {
    codecs::Mode mode;  // For files that have none of their own.
    RunId runs_below;
    Timestamp files_changed_before;
  };
  // The same for cold data alone, on the calling thread. `give_way` is called often, and throws
  // ECANCELED to stop it. So does this, if another call is at work.
  void run_on_cold_data(const Cold& cold, const std::function<void()>& give_way);
  // Whether a call is waiting for another to end.
  bool is_wanted() const { return waiters_ > 0; }

  // These two do nothing while run() is at work.

  // Encodes anew all that keeps a dead page stored, and regroups scattered pages.
  void free_dead_bases(const ProgressCallback& progress);
  // Only where dead pages cost more than they save. Throws ECANCELED to give way to any other call.
  void free_costly_bases(const ProgressCallback& progress);

  // Keeps passes from starting while the result is held. It is not held if run() is at work.
  std::unique_lock<std::mutex> try_exclude();

 private:
  class Pass;

  std::unique_lock<std::mutex> wait_for_turn();

  const UpkeepParts& parts_;
  std::mutex mutex_;  // One pass at a time. It guards no member.
  std::atomic<size_t> recompressions_ = 0;
  std::atomic<size_t> waiters_ = 0;
};

}  // namespace dictfs::store
