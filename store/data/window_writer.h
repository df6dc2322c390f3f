#pragma once

#include <atomic>
#include <functional>
#include <mutex>

#include "store/common/options.h"
#include "store/data/page_loader.h"
#include "store/data/run_batch.h"
#include "store/data/write_buffer.h"
#include "store/host/workers.h"

namespace dictfs::store {

// Moves pages from the write buffer to the log and the block map. A window is the pages that are
// taken together, and that the compressor learns from together. Thread-safe; takes the metadata
// lock only between the slow steps.
class WindowWriter {
 public:
  WindowWriter(const EditTarget& target, WriteBuffer& buffer, DictionaryDirectory& dictionaries,
               SegmentLog& log, PageLoader& loader, WorkerPool& workers,
               const StoreOptions& options);

  std::vector<BufferedPage> take(size_t max_pages);
  // Puts back whatever it could not store, also when it throws. Calls `on_progress` as the buffer
  // shrinks.
  void write(const std::vector<BufferedPage>& pages, Pace pace,
             const std::function<void()>& on_progress);

 private:
  struct Item;
  struct Window;

  void sort_out(Window& window);
  void find_stored_twins(std::span<Item> items);
  void form_groups(Window& window);
  void write_batch(Window& window, size_t first_group, size_t end_group);
  void share_pages(Window& window);
  RunId take_run_id();
  // Points the block map at Item::stored for those still current, commits, and unbuffers them.
  void install(Edit& edit, std::span<Item* const> items);

  const EditTarget& target_;
  WriteBuffer& buffer_;
  DictionaryDirectory& dictionaries_;
  SegmentLog& log_;
  PageLoader& loader_;
  WorkerPool& workers_;
  const StoreOptions& options_;
  std::atomic<uint64_t> next_run_;
  // Windows are planned in turn, or one would go without what the one before is still learning.
  std::mutex plan_mutex_;
};

}  // namespace dictfs::store
