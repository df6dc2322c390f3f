#pragma once

#include "store/common/operations.h"
#include "store/upkeep/chunk_walk.h"
#include "store/upkeep/parts.h"
#include "store/upkeep/rewrite_rules.h"
#include "store/upkeep/run_survey.h"

namespace dictfs::store {

// Gathers stored runs into a window and encodes them anew, under the same names. Quad by quad, the
// new records take the place of the old if those are stale or larger. The outcome does not depend
// on the number of threads or their timing. Not thread-safe.
class RunRewriter {
 public:
  struct Settings {
    // Whether to try for smaller records, in the mode of each page's file. Otherwise only stale
    // ones are replaced, in the mode that they had and with their dictionaries at hand.
    bool improves = false;
    bool finds_bases = true;
    const RunSurvey* survey = nullptr;
  };
  using IsDue = FunctionRef<bool(PageLocator&, RunId, const Run&, codecs::Mode)>;

  RunRewriter(const UpkeepParts& parts, const RewriteRules& rules, codecs::Compressor& compressor,
              SimilarIndex& similar, const codecs::Scheduler& scheduler)
      : parts_(parts),
        rules_(rules),
        compressor_(compressor),
        similar_(similar),
        scheduler_(scheduler) {}

  // Only while the window is empty.
  void configure(Settings settings) { settings_ = settings; }
  // Reads those of the chunk's runs that are due. One that cannot be read is logged and left alone.
  void take(const ChunkVisit& visit, IsDue is_due);
  bool is_empty() const { return runs_.empty(); }
  size_t window_bytes() const { return window_bytes_; }
  bool is_full(size_t limit_bytes) const;
  bool is_unreadable(RunId id) const { return unreadable_runs_.contains(id); }
  // Empties the window. Calls store(batches, share of the window done) for a few batches at a time,
  // which must be entered in order.
  void finish(FunctionRef<void(std::span<RunBatch>, double)> store);
  RecompressResult result() const { return {tried_, rewritten_, unreadable_pages_}; }

 private:
  // A run with its records, and the content of the pages that are needed.
  struct LoadedRun {
    RunId id;
    Run run;
    uint64_t stale_slots = 0;
    uint64_t learnable_slots = 0;  // Met in a file that may be learned from.
    std::vector<PageLocation> locations;
    Bytes records;
    Bytes content;
    std::vector<codecs::Fingerprint> prints;
  };

  void load(PageRef first_met, const codecs::InputPage& place, const codecs::Policy& policy,
            IsDue is_due);
  std::optional<LoadedRun> look_up(RunId id, codecs::Mode mode, IsDue is_due);
  codecs::PageRun read(LoadedRun& loaded);
  void offer_dictionaries();
  void prepare_run(LoadedRun& loaded, codecs::PageRun& pages) const;
  void propose_bases();
  void rewrite(size_t index, const codecs::EncodedRun& encoded, RunBatch& batch);
  // A bit for each quad that is to have its new records.
  uint64_t choose_quads(size_t index, const codecs::EncodedRun& encoded) const;

  const UpkeepParts& parts_;
  const RewriteRules& rules_;
  codecs::Compressor& compressor_;
  SimilarIndex& similar_;
  const codecs::Scheduler& scheduler_;
  Settings settings_;

  std::vector<LoadedRun> runs_;
  std::vector<codecs::PageRun> window_;  // One for each of runs_.
  std::map<RunId, size_t> places_;
  size_t window_bytes_ = 0;

  std::set<RunId> unreadable_runs_;
  uint64_t tried_ = 0;
  uint64_t rewritten_ = 0;
  uint64_t unreadable_pages_ = 0;
};

}  // namespace dictfs::store
