// The face of this layer: pages in, (method, dictionary, payload) out.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "base/bytes.h"
#include "base/function_ref.h"
#include "codecs/dictionary.h"
#include "codecs/method.h"
#include "codecs/policy.h"
#include "codecs/selection/options.h"
#include "codecs/window.h"

namespace dictfs::codecs {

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

  // What the options allow in a mode: groups, sharing exact copies, and bases.
  struct Allowed {
    bool groups = false;
    bool sharing = false;
    bool bases = false;
  };
  static Allowed allowed(const CompressorOptions& options, Mode mode);

  // The payload that a page or a joined group would have with no dictionary.
  static size_t bytes_without_dictionary(ByteView pages, Mode mode);

  // Looks over the pages that are about to be encoded, which may be a single one, and makes new
  // dictionaries where they pay. Keeps no pointer into `window`.
  std::shared_ptr<const WindowPlan> plan(std::span<const PageRun> window);
  // Encodes window[index]. Runs of one window may be encoded in parallel, in any order.
  // `read_base` gives the content of a proposed base, until its next call, or no bytes if that
  // page cannot be one.
  EncodedRun encode(const WindowPlan& plan, std::span<const PageRun> window, size_t index,
                    FunctionRef<ByteView(PageName)> read_base);
  // Tries every method but raw and every dictionary that the options allow on the whole page, at
  // the level of the policy's mode, and changes nothing.
  std::vector<Trial> explain(ByteView page, const Policy& policy, uint64_t page_index = 0);

  // Makes a static or stored dictionary the most recently used candidate. A new compressor has
  // none, not even the built-in ones.
  void add_candidate(DictionaryPtr dictionary);
  // Also removes the catenations that it is part of.
  void remove_candidate(DictionaryId id);
  std::vector<DictionaryPtr> candidates() const;
  // How many dictionaries the store has. Once they are too many for a reader's cache to be sure of,
  // new ones are packed so that they load quickly, and must save more to repay that.
  void set_stored_dictionaries(size_t count);
  // Drops the samples held for training and the dictionaries that no store has numbered yet.
  void forget_samples();

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace dictfs::codecs
