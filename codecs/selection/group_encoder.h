// Chooses how the pages of a run are grouped, and whether a group takes the bases proposed for it.
#pragma once

#include <array>
#include <span>

#include "base/function_ref.h"
#include "codecs/methods/zstd_bases.h"
#include "codecs/selection/selector.h"
#include "codecs/window.h"

namespace dictfs::codecs {

// Gives the content of a page that can be a base, or else no bytes. They last until the next call.
using BaseReader = FunctionRef<ByteView(PageName)>;

// What planning has settled about a page.
struct PlannedPage {
  const SearchSpace* space = nullptr;
  const Candidate* sub_block = nullptr;
  size_t group_pages = 1;  // Of the group that it starts, if that takes no bases.
  Bases bases;             // For that group, if a search has shown that they pay without a trial.
};

// Serves one run, on one thread.
class GroupEncoder {
 public:
  GroupEncoder(const Rules& rules, const PageRun& run, std::span<const PlannedPage> planned,
               BaseReader read_base)
      : rules_(rules), run_(run), planned_(planned), read_base_(read_base), selector_(rules) {}

  EncodedRun encode();

 private:
  // How much of the result there was at some point.
  struct Mark {
    size_t groups = 0;
    size_t payload_bytes = 0;
  };

  void encode_with_proposal(size_t first, size_t count);
  // Returns false, having added nothing, if the bases are not to be had or save too little.
  bool encode_with_bases(size_t first, size_t count, const Bases& wanted);
  Bases load_bases(const Bases& proposed, size_t& history_bytes);
  void encode_without_bases(size_t first, size_t count);
  void encode_group(size_t first, size_t count);
  void encode_apart(size_t first, size_t count);
  // Copies the pages into joined_, from `offset` on.
  ByteView join(size_t first, size_t count, size_t offset);
  void add(const Selection& selection, size_t page_count);
  Mark mark() const { return {result_.groups.size(), result_.payloads.size()}; }
  size_t cost_since(Mark start) const;
  void erase(Mark from, Mark to);

  const Rules& rules_;
  const PageRun& run_;
  std::span<const PlannedPage> planned_;
  BaseReader read_base_;
  Selector selector_;
  EncodedRun result_;
  size_t rejections_ = 0;  // Of proposals, in a row.
  size_t skips_left_ = 0;
  std::array<uint8_t, kMaxHistoryBytes + kGroupBytes> joined_;
};

}  // namespace dictfs::codecs
