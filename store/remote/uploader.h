#pragma once

#include <condition_variable>

#include "store/remote/tiered_segments.h"

namespace dictfs::store::remote {

// Copies segments to the bucket. One that is still growing goes in parts. Thread-safe.
class Uploader {
 public:
  Uploader(TieredSegments& segments, Vault& vault, uint64_t store_id)
      : segments_(segments), vault_(vault), store_id_(store_id) {}

  // Sees to it that the bucket has the first `length_bytes`, or without that all of a segment that
  // will not change again. Returns the parts, and none if the segment is nowhere.
  Objects upload(SegmentId id, std::optional<uint64_t> length_bytes);
  // The objects that may be in the bucket and not in the catalog yet.
  std::vector<ObjectId> under_way();
  uint64_t uploaded_bytes() const { return uploaded_bytes_; }

 private:
  Objects upload_claimed(SegmentId id, std::optional<uint64_t> length_bytes);
  // With the capacity to seal that much in place.
  Bytes take_buffer(uint64_t plain_bytes);
  // Nothing if `kept` has all of it. Clears `kept` if it is not to be built on.
  std::optional<Vault::Sealed> seal_rest(SegmentId id, File& file,
                                         std::optional<uint64_t> length_bytes, Objects& kept);

  TieredSegments& segments_;
  Vault& vault_;
  const uint64_t store_id_;
  std::atomic<uint64_t> uploaded_bytes_ = 0;
  Mutex mutex_;
  std::condition_variable released_;
  std::map<SegmentId, ObjectId> claims_ GUARDED_BY(mutex_);
  // Kept while any upload runs: fresh memory costs as much time as encrypting it.
  std::vector<Bytes> idle_buffers_ GUARDED_BY(mutex_);
};

}  // namespace dictfs::store::remote
