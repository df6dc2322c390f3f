#include "store/upkeep/victims.h"

#include <algorithm>

namespace dictfs::store {
namespace {

using Effort = CompactionEffort;

// Less garbage than this is not worth a commit.
constexpr uint64_t kBusyFloorBytes = 8 * kMiB;
constexpr uint64_t kIdleFloorBytes = 128 * kKiB;
constexpr uint64_t kLookAgainDivisor = 1024;
// Each mount ends its last segment, whose parity may outweigh its records.
constexpr uint64_t kRecentSegments = 32;
constexpr size_t kMinSmallSegments = 4;

double garbage_share(const SegmentInfo& info) {
  return info.live_bytes == 0 ? 1.0
                              : static_cast<double>(info.garbage_bytes()) /
                                    static_cast<double>(std::max<uint64_t>(info.length_bytes, 1));
}

uint64_t garbage_of(const Superblock& totals) {
  return totals.segment_bytes - std::min(totals.segment_bytes, totals.live_bytes);
}

}  // namespace

bool VictimChooser::is_worth_looking(Effort effort, const Superblock& totals) {
  const uint64_t garbage = garbage_of(totals);
  if (effort == Effort::busy && garbage < kBusyFloorBytes) return false;
  std::optional<uint64_t>& left = garbage_left_.at(number(effort));
  if (effort == Effort::thorough || !left) return true;
  left = std::min(*left, garbage);
  return garbage > *left + (effort == Effort::starved ? 0 : totals.live_bytes / kLookAgainDivisor);
}

void VictimChooser::note_done(Effort effort) {
  garbage_left_.at(number(effort)) = garbage_of(MetadataReader(metadata_).superblock());
}

std::vector<Victim> VictimChooser::by_garbage(Effort effort, const Superblock& totals) {
  std::vector<Victim> victims;
  scan_in_steps(metadata_, KeyRange::prefix(Table::segments), [&](auto&, const Row& row) {
    const Victim victim{SegmentId{row.key.parts[0]}, SegmentInfo::decode(row.value)};
    const bool stuck = victim.info.live_bytes > 0 && unreadable_.contains(victim.id);
    if (garbage_share(victim.info) > 0 && !stuck) victims.push_back(victim);
  });
  std::ranges::stable_sort(victims, std::greater(),
                           [](const Victim& victim) { return garbage_share(victim.info); });
  if (effort == Effort::thorough) return victims;

  uint64_t garbage = garbage_of(totals);
  const uint64_t floor = effort == Effort::busy ? kBusyFloorBytes : kIdleFloorBytes;
  // Once over the bound, go well under it, so that the next pass is not due at once.
  const uint64_t goal = garbage > totals.live_bytes / 6 + floor ? totals.live_bytes / 8 : garbage;
  const double worthwhile_share = effort == Effort::starved ? 0.02 : 0.5;
  std::erase_if(victims, [&](const Victim& victim) {
    const bool worthwhile = garbage_share(victim.info) >= worthwhile_share &&
                            victim.info.garbage_bytes() >= std::min(floor, kMiB) / 4;
    const bool chosen = victim.info.live_bytes == 0 || worthwhile || garbage > goal;
    if (chosen) garbage -= std::min(garbage, victim.info.garbage_bytes());
    return !chosen;
  });
  return victims;
}

void VictimChooser::add_small_segments(Effort effort, const Superblock& totals,
                                       std::vector<Victim>& victims) {
  const bool is_thorough = effort == Effort::thorough;
  const uint64_t next = number(totals.next_segment);
  const SegmentId first{is_thorough ? 0 : next - std::min(next, kRecentSegments)};
  std::vector<Victim> small;
  scan_in_steps(metadata_, KeyRange::prefix(Table::segments).from(SegmentInfo::key(first)),
                [&](auto&, const Row& row) {
                  const Victim victim{SegmentId{row.key.parts[0]}, SegmentInfo::decode(row.value)};
                  if (victim.info.has_header && victim.info.length_bytes < segment_bytes_ / 4 &&
                      !unreadable_.contains(victim.id)) {
                    small.push_back(victim);
                  }
                });
  if (small.size() < (is_thorough ? 2 : kMinSmallSegments)) return;
  std::set<SegmentId> chosen;
  for (const Victim& victim : victims) chosen.insert(victim.id);
  std::ranges::copy_if(small, std::back_inserter(victims),
                       [&](const Victim& victim) { return !chosen.contains(victim.id); });
}

std::vector<Victim> VictimChooser::choose(Effort effort) {
  const Superblock totals = MetadataReader(metadata_).superblock();
  std::vector<Victim> victims;
  if (is_worth_looking(effort, totals)) {
    victims = by_garbage(effort, totals);
    if (victims.empty()) note_done(effort);
  }
  if (effort == Effort::idle || effort == Effort::thorough)
    add_small_segments(effort, totals, victims);
  return victims;
}

}  // namespace dictfs::store
