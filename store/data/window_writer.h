#pragma once

#include <atomic>
#include <functional>
#include <memory>

#include "store/commit/admission.h"
#include "store/common/options.h"
#include "store/data/owed_pages.h"
#include "store/data/page_loader.h"
#include "store/data/run_batch.h"
#include "store/host/workers.h"

namespace dictfs::store {

// Moves pages from the write buffer to the segments and the block map. A window is the pages that
// are taken together, and that the compressor learns from together. Thread-safe; takes the metadata
// lock only between the slow steps.
class WindowWriter {
 public:
  struct Parts {
    Metadata& metadata;
    WriteBuffer& buffer;
    OwedPages& owed;
    Admission& admission;
    DictionaryDirectory& dictionaries;
    SegmentWriter& log;
    PageLoader& loader;
    WorkerPool& workers;
    const StoreOptions& options;
  };
  explicit WindowWriter(const Parts& parts);

  struct Window;
  // Compresses pages, which are in file order, and appends their records. Its errors are kept for
  // install() to throw.
  std::shared_ptr<Window> encode(std::vector<BufferedPage> pages, Pace pace);
  // Syncs the records and enters them in the block map. Puts back whatever could not be stored,
  // also when it throws. The pages of a file whose rows are damaged are parked.
  void install(Window& window);

 private:
  struct Item;
  struct Batch;
  // Adds what the items need to an edit, and returns those that are ready to be entered.
  using Prepare = std::function<std::vector<Item*>(Edit&, std::span<Item* const>)>;

  void sort_out(Window& window);
  void find_stored_twins(std::span<Item> items);
  void form_groups(Window& window);
  codecs::Policy policy_for(InodeId id);
  void write_batch(Window& window, size_t first_group, size_t end_group, Batch& batch);
  RunId take_run_id();

  void install_batch(const Batch& batch);
  void share_pages(Window& window);
  void enter_sound_files(std::span<Item* const> items, const Prepare& prepare);
  // Points the block map at Item::stored for those that are still current or owed.
  void map_pages(Edit& edit, std::span<Item* const> items);

  const Parts parts_;
  std::atomic<uint64_t> next_run_;
  // Windows are planned in turn, or one would go without what the one before is still learning.
  Mutex plan_mutex_;
};

}  // namespace dictfs::store
