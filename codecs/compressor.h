// The face of this layer: pages in, (method, dictionary, payload) out.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "base/bytes.h"
#include "codecs/dictionary.h"
#include "codecs/method.h"
#include "codecs/policy.h"
#include "codecs/selection/options.h"

namespace dictfs::codecs {

// Up to 64 pages of one file, in file order but not always adjacent. Each has 1 to kPageBytes
// bytes: a page of zeros never gets here, and trailing zeros may have been cut.
struct PageGroup {
  uint64_t file = 0;
  uint64_t first_page = 0;  // The index in the file of pages[0].
  Policy policy;
  std::vector<ByteView> pages;
};

struct EncodedPage {
  MethodId method = MethodId::raw;
  DictionaryPtr dictionary;
  size_t payload_bytes = 0;  // Never more than the page's length.
};

struct EncodedGroup {
  std::vector<EncodedPage> pages;
  Bytes payloads;  // Back to back, in order.
};

// What one candidate makes of a whole page.
struct Trial {
  MethodId method = MethodId::raw;
  DictionaryPtr dictionary;
  std::optional<size_t> payload_bytes;  // Nothing if it does not shrink the page.
};

// What Compressor::plan() found out about a window.
struct WindowPlan;

// Thread-safe. No method calls back, and none but plan(), encode() and explain() takes long.
class Compressor {
 public:
  explicit Compressor(CompressorOptions options);
  ~Compressor();

  // How many bytes of pages a window should hold when there is a choice: while files are being
  // written, and when stored data is recompressed.
  static size_t write_window_bytes();
  static size_t recompress_window_bytes(Mode mode);

  // Looks over the pages that are about to be encoded, which may be a single one, and makes new
  // dictionaries where they pay. Keeps no pointer into `window`.
  std::shared_ptr<const WindowPlan> plan(std::span<const PageGroup> window);
  // Encodes window[index]. Groups of one window may be encoded in parallel, in any order.
  EncodedGroup encode(const WindowPlan& plan, std::span<const PageGroup> window, size_t index);
  // Tries every method but raw and every dictionary that the options allow on the whole page, at
  // the level of the policy's mode, and changes nothing.
  std::vector<Trial> explain(ByteView page, const Policy& policy, uint64_t page_index = 0);

  // Makes a static or stored dictionary the most recently used candidate. A new compressor has
  // none, not even the built-in ones.
  void add_candidate(DictionaryPtr dictionary);
  // Also removes the catenations that it is part of.
  void remove_candidate(DictionaryId id);
  std::vector<DictionaryPtr> candidates() const;
  // Drops the samples held for training and the dictionaries that no store has numbered yet.
  void forget_samples();

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace dictfs::codecs
