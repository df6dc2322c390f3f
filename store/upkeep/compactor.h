#pragma once

#include <functional>
#include <mutex>
#include <set>
#include <vector>

#include "base/progress.h"
#include "store/commit/committer.h"

namespace dictfs::store {

// Gives back the space of dead records, under live readers and writers. It copies a segment's live
// records to the head of the log from the back to the front, and after each durable commit cuts the
// file where it has got to, so it needs little free space to make progress. Thread-safe.
class Compactor {
 public:
  Compactor(const Committer::Parts& parts, Committer& committer, SegmentReader& segments,
            DictionaryDirectory& dictionaries)
      : parts_(parts), committer_(committer), segments_(segments), dictionaries_(dictionaries) {}

  // How much copying a freed byte is worth.
  enum class Effort {
    busy,      // Keeps garbage under a sixth of the live data.
    idle,      // The same, also where the amounts are small.
    starved,   // The disk is full: every segment with a fair share of garbage.
    thorough,  // Every dead byte.
  };
  // A segment that cannot be read is logged and left alone.
  void run(Effort effort, const ProgressCallback& progress);

 private:
  struct Victim {
    SegmentId id;
    SegmentInfo info;
  };
  using PlacedRuns = std::vector<std::pair<RunId, Position>>;
  struct Survey {
    PlacedRuns runs;                                  // In order of offset.
    std::vector<std::pair<uint64_t, uint64_t>> gaps;  // Offsets and lengths of long dead stretches.
  };
  struct Pass;

  std::vector<Victim> choose_victims(Effort effort);
  void unless_unreadable(SegmentId segment, const std::function<void()>& work);
  Survey survey(SegmentId segment);
  void discard_gaps(const Victim& victim);
  void evacuate(SegmentId segment, Pass& pass);
  size_t move_last_runs(PlacedRuns& runs);
  void shorten(SegmentId segment, uint64_t length_bytes);
  void release(Pass& pass);

  Committer::Parts parts_;
  Committer& committer_;
  SegmentReader& segments_;
  DictionaryDirectory& dictionaries_;

  std::mutex mutex_;  // One pass at a time. Guards the members below.
  std::set<SegmentId> unreadable_;
  std::map<SegmentId, uint64_t> live_bytes_at_discard_;
  // Segments whose rows are shorter than their files, until a durable commit lets them be cut.
  std::map<SegmentId, uint64_t> shortened_;
};

}  // namespace dictfs::store
