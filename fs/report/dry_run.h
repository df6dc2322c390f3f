#pragma once

#include <functional>
#include <vector>

#include "codecs/compressor.h"
#include "store/host/workers.h"

namespace dictfs::fs::report {

// Compresses windows as a new store in one mode would, and keeps only the sizes.
class DryRun {
 public:
  DryRun(codecs::Mode mode, store::WorkerPool& workers);

  using RunSizes = std::vector<double>;
  // Learns from all of the window, and encodes one run in every `stride`; the others get no sizes.
  // A page's size is its share of its record, and of the dictionaries that the window is the first
  // to need. Copies and bases are found within the window only. `on_progress` is called from
  // several threads.
  std::vector<RunSizes> write(std::span<const codecs::PageRun> window, size_t stride,
                              const std::function<void()>& on_progress);

 private:
  uint64_t store_dictionary(const codecs::Dictionary& dictionary);

  const codecs::Mode mode_;
  store::WorkerPool& workers_;
  codecs::Compressor compressor_{{}};
  uint32_t stored_dictionaries_ = 0;
};

// The record of a page under one method, with no dictionary.
size_t plain_record_bytes(codecs::MethodId method, ByteView page);

}  // namespace dictfs::fs::report
