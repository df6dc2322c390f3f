#pragma once

#include "store/remote/replicator.h"

namespace dictfs::store::remote {

// A scrub's dealings with the bucket. Its calls throw if the bucket cannot be asked.
class BucketScrub {
 public:
  using Note = std::function<void(bool is_healed, std::string text)>;
  // Unless it `verifies` the bucket, it goes there only to heal the folder.
  BucketScrub(Replicator& replicator, bool verifies, bool may_heal, Note note)
      : replicator_(replicator), verifies_(verifies), may_heal_(may_heal), note_(std::move(note)) {}

  // Whether the segment is to be read. First fetches one that the folder should have and lacks.
  bool begin_segment(SegmentId id);
  // For one that is damaged beyond its parity. True if the bucket's copy has replaced it.
  bool restore_segment(SegmentId id);
  // `fault` is what reading the segment has found, if anything. For one that was read from the
  // bucket, this adds the objects to blame.
  void end_segment(SegmentId id, bool is_whole, std::string& fault);
  // Verifies the rest, and uploads again what is to be healed.
  void finish(const ProgressCallback& progress);

 private:
  std::vector<std::string> segment_faults(SegmentId id);
  std::vector<std::string> metadata_faults();

  Replicator& replicator_;
  const bool verifies_;
  const bool may_heal_;
  const Note note_;
  bool is_far_ = false;               // The segment at hand.
  bool has_mended_ = false;           // One that is in the bucket alone.
  std::vector<std::string> to_heal_;  // The faults that the next manifest makes good.
};

}  // namespace dictfs::store::remote
