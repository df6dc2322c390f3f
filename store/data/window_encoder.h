#pragma once

#include <atomic>
#include <optional>

#include "store/common/options.h"
#include "store/data/pending_runs.h"
#include "store/data/run_batch.h"
#include "store/data/similar_index.h"
#include "store/data/window_bases.h"

namespace dictfs::store {

// A page on its way into the store. The caller gives the first three fields.
struct NewPage {
  InodeId inode;
  PageIndex index;
  const Page* bytes;

  ByteView content;  // Empty for a page of zeros, which becomes a hole.
  codecs::Policy policy;
  PageRef replaced;             // What the block map had in its place.
  bool frees_replaced = false;  // No snapshot holds that.
  bool is_scattered = false;    // Likely to be overwritten by itself, so it is stored by itself.
  bool may_join = true;
  std::optional<codecs::Fingerprint> fingerprint;
  const NewPage* twin = nullptr;  // An earlier page of the window with the same content.
  PageRef stored;
  codecs::Bases bases;

  bool needs_record() const { return !content.empty() && twin == nullptr && stored.is_hole(); }
  PageRef name() const { return twin != nullptr ? twin->stored : stored; }
};

// The pages that are encoded together, and that the compressor learns from together.
struct EncodedWindow {
  std::vector<NewPage> pages;  // In file order.
  bool may_wait = false;       // For windows that it has copies of. No call may be waiting for it.
  bool only_moves = false;     // Each has the content of the page that it replaces.

  std::vector<NewPage*> sharing;  // Those that need no record of their own.
  std::vector<codecs::PageRun> runs;
  std::vector<std::vector<NewPage*>> run_pages;
  std::shared_ptr<const codecs::WindowPlan> plan;
  std::optional<WindowBases> bases;
  std::shared_ptr<const void> pending;  // To be dropped once the runs are installed.
};

// Turns new pages into runs, and finds those that the store has already. Changes nothing in the
// store. Thread-safe; takes the metadata lock only between the slow steps.
class WindowEncoder {
 public:
  WindowEncoder(Metadata& metadata, DictionaryDirectory& dictionaries, PageLoader& loader,
                SimilarIndex& similar, WorkerPool& workers, const StoreOptions& options);

  // Does all but encode. `window` must not move afterwards.
  void prepare(EncodedWindow& window, Pace pace);
  // Adds the runs from `first` up to `end` to the batch, and returns their pages. Batches may be
  // encoded in parallel, but must be installed in order, and before EncodedWindow::sharing.
  std::vector<NewPage*> encode(EncodedWindow& window, size_t first, size_t end, RunBatch& batch);
  // False if the page's copy or one of its bases has gone meanwhile. It must then be encoded anew.
  static bool can_install(Ledger& ledger, const NewPage& page);
  // Enters installed pages in the index of the dedup option, if that is on.
  void index_for_dedup(Transaction& transaction, std::span<NewPage* const> pages) const;
  // For a run that is made elsewhere.
  RunId take_run_number() { return RunId{next_run_++}; }

 private:
  // For consecutive pages of a file. Returns the file's size.
  uint64_t describe(std::span<NewPage> pages);
  void take_fingerprints(std::span<NewPage> pages) const;
  void find_twins(std::span<NewPage> pages) const;
  void match(EncodedWindow& window, Pace pace);
  void wait_for_originals(std::span<const NewPage> pages);
  void find_stored_copies(std::span<NewPage> pages, bool only_moves);
  void form_runs(EncodedWindow& window);
  void propose_bases(EncodedWindow& window);
  const codecs::Compressor::Allowed& allowed(codecs::Mode mode) const {
    return allowed_[number(mode)];
  }

  Metadata& metadata_;
  DictionaryDirectory& dictionaries_;
  PageLoader& loader_;
  SimilarIndex& similar_;
  WorkerPool& workers_;
  const StoreOptions& options_;
  std::vector<codecs::Compressor::Allowed> allowed_;
  std::atomic<uint64_t> next_run_;
  PendingRuns pending_;
  // Windows that may wait are matched in turn, so that each knows of the pages of the one before.
  Mutex match_mutex_;
  // Windows are planned in turn, or one would go without what the one before is still learning.
  Mutex plan_mutex_;
};

}  // namespace dictfs::store
