#pragma once

#include <span>

#include "base/function_ref.h"
#include "base/mutex.h"
#include "codecs/scheduler.h"
#include "codecs/similar/recent_pages.h"
#include "store/data/hooks.h"
#include "store/data/page_loader.h"
#include "store/host/workers.h"

namespace dictfs::store {

// Finds copies and near copies of new pages in the whole store. Every feature of the recent pages
// is in memory. Other runs are known by their hooks, and become recent when one is met. All answers
// are hints. Thread-safe; call it without the metadata lock.
class SimilarIndex {
 public:
  SimilarIndex(Metadata& metadata, PageLoader& loader, WorkerPool& workers)
      : metadata_(metadata), loader_(loader), workers_(workers), hooks_(kHookTableBytes) {}

  // Reads the runs that these pages have hooks of, other than `own`. The work is in proportion to
  // the number of pages, whatever the store's size.
  void recall(std::span<const codecs::Fingerprint* const> prints, Pace pace);
  void recall(std::span<const codecs::Fingerprint* const> prints, std::span<const RunId> own,
              const codecs::Scheduler& scheduler);
  // For each, a page that may have the same content, or a hole.
  std::vector<PageRef> find_copies(std::span<const codecs::Fingerprint* const> prints);
  // For those that seem to be copies or near copies, the page that each is a copy of.
  std::vector<PageRef> find_originals(std::span<const codecs::Fingerprint* const> prints);
  // See codecs::propose_bases().
  void propose(codecs::PageRun& run, bool may_group,
               FunctionRef<bool(codecs::PageName)> is_allowed);
  // Takes note of how a run came out, and returns the hooks to store with it.
  Hooks remember(const codecs::PageRun& run, const codecs::EncodedRun& encoded);

 private:
  static constexpr size_t kHookTableBytes = 16 * kMiB;

  struct Wanted {
    RunId run;
    std::vector<uint32_t> hooks;
  };

  struct Recalled {
    PageRef page;
    codecs::Fingerprint print;
  };

  void load_hooks(size_t max_rows);
  std::vector<Wanted> choose_runs(std::span<const codecs::Fingerprint* const> prints)
      REQUIRES(mutex_);
  std::vector<Recalled> read_run(RunId id);
  void add_run(const Wanted& wanted, std::span<const Recalled> recalled);

  Metadata& metadata_;
  PageLoader& loader_;
  WorkerPool& workers_;

  Mutex mutex_;  // Never held with the metadata lock, or while reading or encoding.
  codecs::RecentPages recent_ GUARDED_BY(mutex_);
  HookTable hooks_ GUARDED_BY(mutex_);
  RunId newest_ GUARDED_BY(mutex_) = RunId::none;
  // The stored hooks are loaded a part at a time, newest first. Those below this run are to come.
  std::optional<uint64_t> unloaded_below_ GUARDED_BY(mutex_);
  uint64_t loaded_hooks_ GUARDED_BY(mutex_) = 0;
  uint64_t added_hooks_ GUARDED_BY(mutex_) = 0;
};

}  // namespace dictfs::store
