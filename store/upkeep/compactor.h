#pragma once

#include <functional>
#include <map>
#include <vector>

#include "base/progress.h"
#include "store/upkeep/parts.h"
#include "store/upkeep/victims.h"

namespace dictfs::store {

// Gives back the space of dead records, under live readers and writers. It copies a segment's live
// records to the head, and frees the segment as a whole once that is committed. On a full disk it
// copies into the reserve, and the freed segment takes the reserve's place. Thread-safe.
class Compactor {
 public:
  using Effort = CompactionEffort;
  explicit Compactor(const UpkeepParts& parts)
      : parts_(parts), chooser_(parts.metadata, parts.segments.segment_bytes) {}

  // A segment that cannot be read is logged and left alone.
  void run(Effort effort, const ProgressCallback& progress);
  // Seals the segments that are due and restores those that were mended. None may be freed
  // meanwhile, which is why it is done here.
  void seal();
  // Moves all of a segment's records to the head. False if some are left.
  bool rewrite(SegmentId segment, const ProgressCallback& progress);
  // Runs `work` while no segment is freed or sealed.
  void holding_segments(FunctionRef<void()> work);

 private:
  using PlacedRuns = std::vector<std::pair<RunId, Position>>;
  struct Survey {
    PlacedRuns runs;                                  // In order of offset.
    std::vector<std::pair<uint64_t, uint64_t>> gaps;  // Offsets and lengths of long dead stretches.
  };
  struct Copy;
  struct Pass;

  // False if a victim is in use by a writer.
  bool compact(std::vector<Victim> victims, const ProgressCallback& progress) REQUIRES(mutex_);
  void empty_all(std::span<const Victim> victims, Pass& pass) REQUIRES(mutex_);
  void note_unreadable(SegmentId segment, const Error& error) REQUIRES(mutex_);
  Survey survey(SegmentId segment);
  void evacuate(SegmentId segment, Pass& pass);
  void read_run(RunId id, const Run& run, Bytes& stored);
  Copy copy_runs(std::span<const std::pair<RunId, Position>>& runs);
  void enter(std::vector<Copy>& copies);
  void free_emptied(Pass& pass);
  bool discard_gaps(const Victim& victim) REQUIRES(mutex_);

  const UpkeepParts& parts_;
  Mutex mutex_;  // One pass at a time.
  VictimChooser chooser_ GUARDED_BY(mutex_);
  std::map<SegmentId, uint64_t> live_bytes_at_discard_ GUARDED_BY(mutex_);
};

}  // namespace dictfs::store
