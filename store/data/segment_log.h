#pragma once

#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <vector>

#include "base/lru_cache.h"
#include "store/host/directory.h"
#include "store/host/health.h"
#include "store/host/reserve.h"
#include "store/meta/schema.h"

namespace dictfs::store {

// Bytes of a segment that the journal carries, in place of a sync of the segment.
struct SegmentPatch {
  Position position;
  Bytes bytes;
};

// Reads segment files through a bounded set of descriptors. Thread-safe.
class SegmentReader {
 public:
  // `patches` are laid over the files, for a store that is opened read-only after a crash.
  SegmentReader(Directory& directory, std::vector<SegmentPatch> patches);

  // A missing or short file is a corruption error.
  void read(const Position& from, MutableBytes out, OpenMode mode);
  // Closes the segment's descriptors, so that removing the file frees its space.
  void forget(SegmentId segment);

 private:
  size_t read_file(const Position& from, MutableBytes out, OpenMode mode);

  Directory& directory_;
  const std::vector<SegmentPatch> patches_;
  LruCache<uint64_t, File> files_;
};

// Appends to the newest segment file, the head. Knows nothing of records. Thread-safe.
class SegmentLog {
 public:
  SegmentLog(Directory& directory, Reserve& reserve, Health& health, Position head,
             uint64_t segment_bytes);

  struct Appended {
    Position position;
    // Keeps compaction away from the segment. Hold it until the metadata names the bytes.
    std::shared_ptr<const void> pin;
  };
  Appended append(ByteView bytes);

  // What was appended since the last call, unless that is too much for the journal.
  std::optional<std::vector<SegmentPatch>> take_recent();
  // Makes all that was appended durable.
  void sync();

  // Ends appends to the segment. False while it is pinned.
  bool close(SegmentId segment);

 private:
  void write_at_head(ByteView bytes);
  void remember(ByteView bytes);
  void start_next_segment();

  Directory& directory_;
  Reserve& reserve_;
  Health& health_;
  const uint64_t segment_bytes_;

  std::mutex sync_mutex_;  // Taken before mutex_.
  std::mutex mutex_;       // Guards all below.
  Position head_;
  std::shared_ptr<File> head_file_;
  uint64_t writeback_offset_ = 0;
  // Kept open, because an error of delayed writing is only sure to reach an open descriptor.
  std::map<SegmentId, std::shared_ptr<File>> unsynced_;
  bool names_unsynced_ = false;
  std::map<SegmentId, std::weak_ptr<const void>> pins_;
  std::vector<SegmentPatch> recent_;
  size_t recent_bytes_ = 0;
};

}  // namespace dictfs::store
