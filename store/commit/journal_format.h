// The journal is a stream of frames, each of which leads from one state of the store to the next.
// The stream is cut into slots, which lie in the file in any order and are used again and again, so
// that a frame goes into blocks that the store owns already. docs/format.md has the bytes.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "store/commit/write_buffer.h"
#include "store/host/directory.h"
#include "store/meta/change_set.h"
#include "store/meta/stamp.h"

namespace dictfs::store {

inline constexpr uint64_t kSlotBytes = 16 * kKiB;
inline constexpr uint64_t kSlotHeaderBytes = 16;
inline constexpr uint64_t kSlotPayloadBytes = kSlotBytes - kSlotHeaderBytes;

// What a frame holds, in the order in which it applies.
struct Frame {
  Bytes rows;                       // As encode_change() makes them.
  std::vector<BufferedPage> pages;  // One without bytes has left the buffer.

  bool is_empty() const { return rows.empty() && pages.empty(); }
};

// `sequence` counts the slots of the stream.
void put_slot_header(MutableBytes header, uint64_t store_id, uint64_t sequence);

struct FrameStart {
  uint64_t store_id = 0;
  uint64_t position = 0;
  uint64_t durable_end = 0;  // How much of the stream was known to be synced.
  uint64_t nonce = 0;        // Tells the parts of two attempts at one position apart.
};
// Gives the frame's bytes to `write`, a bounded part at a time.
void encode_frame(const Frame& frame, FrameStart start, FunctionRef<void(ByteView)> write);

struct JournaledPage {
  PagePtr bytes;
  uint64_t position = 0;  // Of its frame.
};
using JournaledPages = std::map<PagePlace, JournaledPage>;

struct JournalContents {
  ChangeSet rows;
  JournaledPages pages;
  uint64_t end = 0;                    // Of the last whole frame.
  std::map<uint64_t, uint64_t> slots;  // The place in the file of each that is in use, by sequence.
  std::vector<uint64_t> torn_slots;    // The places of those that reach past `end`.
  uint64_t unused_from = 0;            // A position that no slot in the file has reached.
  // Set if frames that were durable cannot be read: a crash cannot do that.
  std::optional<std::string> damage;
};

// Takes frames from `marks` on, up to the first that is torn, stale or absent.
JournalContents read_journal(File& file, uint64_t store_id, JournalMarks marks);
// A missing file is an empty one.
JournalContents read_journal(Directory& directory, uint64_t store_id, JournalMarks marks);

}  // namespace dictfs::store
