#pragma once

#include <unordered_map>

#include "codecs/compressor.h"
#include "store/data/stored_pages.h"

namespace dictfs::store {

// Encodes the runs of a window, with the bases that were proposed for them. A base may be in the
// window itself, but only in an earlier place, so runs must be installed in order. Thread-safe.
class WindowBases {
 public:
  // The pages of `window` have their names.
  WindowBases(codecs::Compressor& compressor, std::span<const codecs::PageRun> window);

  codecs::EncodedRun encode(const codecs::WindowPlan& plan, size_t index,
                            StoredPages& stored) const;

 private:
  codecs::Compressor& compressor_;
  std::span<const codecs::PageRun> window_;
  std::unordered_map<RunId, size_t> places_;
};

}  // namespace dictfs::store
