#pragma once

#include <functional>
#include <memory>

#include "store/commit/admission.h"
#include "store/data/owed_pages.h"
#include "store/data/window_encoder.h"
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
    WindowEncoder& encoder;
    WorkerPool& workers;
  };
  explicit WindowWriter(const Parts& parts) : parts_(parts) {}

  struct Window;
  // Compresses pages, which are in file order, and appends their records. Its errors are kept for
  // install() to throw. With `may_wait`, it may first wait for a window that it has copies of.
  std::shared_ptr<Window> encode(std::vector<BufferedPage> pages, Pace pace, bool may_wait = false);
  // Syncs the records and enters them in the block map. Puts back whatever could not be stored,
  // also when it throws. The pages of a file whose rows are damaged are parked.
  void install(Window& window);

 private:
  using Pages = std::span<NewPage* const>;

  // Enters `runs`, unless that is null, and those of the pages whose files are sound.
  void enter_sound_files(Window& window, const RunBatch* runs, Pages pages);
  // Returns the pages whose bases or copies are still there, having entered them.
  std::vector<NewPage*> enter(Edit& edit, Window& window, const RunBatch* runs, Pages pages);
  // Points the block map at those that are still current or owed.
  void map_pages(Edit& edit, const Window& window, Pages pages);

  const Parts parts_;
};

}  // namespace dictfs::store
