// What makes a segment describe itself: the header that it starts with, and the trailer that seals
// it. The trailer holds Reed-Solomon parity and four copies of a footer. docs/format.md has the
// bytes.
#pragma once

#include <optional>

#include "store/common/options.h"
#include "store/common/uuid.h"
#include "store/segments/segment_store.h"

namespace dictfs::store {

// kSegmentHeaderBytes, with a new UUID.
Bytes make_segment_header(uint64_t store_id, SegmentName name);
struct SegmentHeader {
  uint64_t store_id = 0;
  Uuid uuid;
};
// Nothing unless the segment has a sound header that gives its name.
std::optional<SegmentHeader> read_segment_header(SegmentStore& segments, SegmentName name);

// The size that a segment has once its first `content_bytes` are sealed.
uint64_t sealed_bytes(uint64_t content_bytes, unsigned parity_percent = kDefaultParityPercent);
// Replaces all after the first `content_bytes` with the trailer, durably. With 0 percent of parity,
// that is one footer.
void seal_segment(File& file, uint64_t store_id, SegmentName name, uint64_t content_bytes,
                  unsigned parity_percent = kDefaultParityPercent);
// Whether seal_segment() has finished. Reads one block.
bool is_sealed(SegmentStore& segments, uint64_t store_id, SegmentName name, uint64_t content_bytes);

// A sealed segment, read whole and compared with its checksums.
struct SegmentImage {
  enum class State {
    sound,
    mended,  // `bytes` are what the segment should hold, and does not.
    beyond_repair,
  };
  State state = State::beyond_repair;
  Bytes bytes;
  uint64_t content_bytes = 0;
  std::vector<uint64_t> wrong_blocks;  // The offsets of the 4 KiB blocks that were mended.
};
// Nothing if no footer can be found: the segment is missing, not sealed, or has lost them all.
// The image takes over the memory of `buffer`.
std::optional<SegmentImage> examine_segment(SegmentStore& segments, uint64_t store_id,
                                            SegmentName name, Bytes buffer = {});
// Writes the blocks of a mended image that differ back to their places, durably.
void restore_segment(SegmentStore& segments, SegmentName name, const SegmentImage& image);

}  // namespace dictfs::store
