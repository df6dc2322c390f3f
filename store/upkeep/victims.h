#pragma once

#include <array>
#include <optional>
#include <set>
#include <vector>

#include "store/meta/metadata.h"

namespace dictfs::store {

// How much copying a freed byte is worth.
enum class CompactionEffort {
  busy,      // Keeps garbage under a sixth of the live data.
  idle,      // The same, also where the amounts are small. Joins small segments.
  starved,   // The disk is full: every segment with a fair share of garbage.
  thorough,  // Every dead byte.
};

struct Victim {
  SegmentId id;
  SegmentInfo info;
};

// Chooses the segments to compact. It looks through all of them only when the garbage has grown by
// a share of the store, so the looking costs the same for each dead byte at any size.
class VictimChooser {
 public:
  VictimChooser(Metadata& metadata, uint64_t segment_bytes)
      : metadata_(metadata), segment_bytes_(segment_bytes) {}

  // The emptiest first.
  std::vector<Victim> choose(CompactionEffort effort);
  // To be called when all that was chosen has been dealt with.
  void note_done(CompactionEffort effort);
  // Chooses it again only when it is dead. False if that was known.
  bool note_unreadable(SegmentId segment) { return unreadable_.insert(segment).second; }

 private:
  bool is_worth_looking(CompactionEffort effort, const Superblock& totals);
  std::vector<Victim> by_garbage(CompactionEffort effort, const Superblock& totals);
  void add_small_segments(CompactionEffort effort, const Superblock& totals,
                          std::vector<Victim>& victims);

  Metadata& metadata_;
  const uint64_t segment_bytes_;
  std::set<SegmentId> unreadable_;
  std::array<std::optional<uint64_t>, 4> garbage_left_;  // By the last pass of each effort.
};

}  // namespace dictfs::store
