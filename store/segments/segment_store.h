#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "store/common/ids.h"
#include "store/host/directory.h"
#include "store/host/reserve.h"

namespace dictfs::store {

struct SegmentName {
  SegmentId id = SegmentId::none;
  SegmentKind kind = SegmentKind::data;
};

// For messages.
std::string to_string(SegmentName name);

// Holds a store's segments. Nothing above it knows where, or under which names. Thread-safe.
class SegmentStore {
 public:
  virtual ~SegmentStore() = default;

  // Returns less than out.size() only at the end of the segment, and 0 for a missing one.
  virtual size_t read(SegmentName name, uint64_t offset, MutableBytes out,
                      OpenMode mode = OpenMode::read) = 0;
  // A hint that a small range is about to be read. Does not wait.
  virtual void prefetch(SegmentName /*name*/, uint64_t /*offset*/, uint64_t /*length*/) {}
  // A hint that the next read should reach the disk, and not the host's cache.
  virtual void drop_cached(SegmentName /*name*/) {}
  // Nothing if there is no such segment.
  virtual std::optional<uint64_t> size_of(SegmentName name) = 0;
  // In order. Takes time in proportion to the store.
  virtual std::vector<SegmentId> list(SegmentKind kind) = 0;

  // For a segment that is not sealed yet. Creates it if it is missing.
  virtual std::unique_ptr<File> open(SegmentName name) = 0;
  // Creates a segment out of the reserve; it starts full of old bytes. False if there is none to
  // be had.
  virtual bool create_from_reserve(SegmentName name, Purpose purpose) = 0;
  // A missing segment is not an error.
  virtual void remove(SegmentName name) = 0;
  // Makes creations and removals durable.
  virtual void sync() = 0;

  // Whether segments move on to a bucket. Bytes that were written must then stay as they are.
  virtual bool is_tiered() const { return false; }
  // Whether reading the segment would wait for the network.
  virtual bool is_far(SegmentName /*name*/) { return false; }
  // Waits until the bucket has taken enough to make room for more. Throws ENOSPC if it does not.
  virtual void await_room() {}
};

// Segments as files in the store's folder.
std::unique_ptr<SegmentStore> open_segment_folder(Directory& directory, Reserve& reserve);

}  // namespace dictfs::store
