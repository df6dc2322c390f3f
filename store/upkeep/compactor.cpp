#include "store/upkeep/compactor.h"

#include <algorithm>
#include <utility>

#include "base/log.h"
#include "store/host/layout.h"

namespace dictfs::store {
namespace {

constexpr uint64_t kBatchBytes = 512 * kKiB;
constexpr size_t kBatchRuns = 256;
// How much is copied between two commits: the most that there is room for.
constexpr std::array<uint64_t, 2> kStepBytes = {64 * kMiB, 4 * kMiB};
// Less garbage than this is not worth a commit.
constexpr uint64_t kBusyFloorBytes = 8 * kMiB;
constexpr uint64_t kIdleFloorBytes = 128 * kKiB;

double garbage_share(const SegmentInfo& info) {
  return info.live_bytes == 0 ? 1.0
                              : static_cast<double>(info.garbage_bytes()) /
                                    static_cast<double>(std::max<uint64_t>(info.length_bytes, 1));
}

}  // namespace

struct Compactor::Pass {
  const ProgressCallback& report;
  Progress progress{.phase = "compacting"};
  SpaceBudget::Claim claim;
  uint64_t allowance_bytes = 0;  // What may still be copied before the next commit.
};

std::vector<Compactor::Victim> Compactor::choose_victims(Effort effort) {
  Metadata& metadata = parts_.target.metadata;
  const Superblock totals = MetadataReader(metadata).superblock();
  uint64_t garbage = totals.segment_bytes - std::min(totals.segment_bytes, totals.live_bytes);
  std::vector<Victim> victims;
  if (effort == Effort::busy && garbage < kBusyFloorBytes) return victims;
  scan_in_steps(metadata, KeyRange::prefix(Table::segments), [&](auto&, const Row& row) {
    const Victim victim{SegmentId{row.key.parts[0]}, SegmentInfo::decode(row.value)};
    const bool stuck = victim.info.live_bytes > 0 && unreadable_.contains(victim.id);
    if (garbage_share(victim.info) > 0 && !stuck) victims.push_back(victim);
  });
  std::ranges::stable_sort(victims, std::greater(),
                           [](const Victim& victim) { return garbage_share(victim.info); });
  if (effort == Effort::thorough) return victims;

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

void Compactor::run(Effort effort, const ProgressCallback& progress) {
  const std::lock_guard lock(mutex_);
  parts_.health.require_writable();
  Pass pass{progress};
  std::vector<Victim> victims = choose_victims(effort);
  // Closing the head first keeps what is copied out of a segment whose turn is still to come.
  std::erase_if(victims, [&](const Victim& victim) { return !parts_.log.close(victim.id); });
  for (const Victim& victim : victims) pass.progress.total += victim.info.live_bytes;
  for (const Victim& victim : victims) {
    if (parts_.budget.try_claim(kStepBytes.back())) break;
    unless_unreadable(victim.id, [&] { discard_gaps(victim); });
  }
  for (const Victim& victim : victims) {
    unless_unreadable(victim.id, [&] { evacuate(victim.id, pass); });
  }
  release(pass);
}

void Compactor::unless_unreadable(SegmentId segment, const std::function<void()>& work) {
  try {
    work();
  } catch (const Error& error) {
    if (error.kind() == Error::Kind::refused || error.is_out_of_space() ||
        !parts_.health.writable()) {
      throw;
    }
    if (!unreadable_.insert(segment).second) return;
    log_error("cannot compact {}: {}; run \"dictfs fsck\"", segment_file_name(segment),
              error.what());
  }
}

Compactor::Survey Compactor::survey(SegmentId segment) {
  Metadata& metadata = parts_.target.metadata;
  Survey found;
  uint64_t live_bytes = 0;
  uint64_t live_end = 0;
  const auto note_live = [&](uint64_t offset, uint64_t length) {
    if (offset >= live_end + kPageBytes) found.gaps.emplace_back(live_end, offset - live_end);
    live_end = offset + length;
    live_bytes += length;
  };
  scan_in_steps(metadata, KeyRange::prefix(Table::placements, segment),
                [&](MetadataReader& reader, const Row& row) {
                  const RunId id = Placement::decode(row.value).run;
                  const Run run = reader.require<Run>(Run::key(id));
                  Position at{segment, row.key.parts[1]};
                  ByteReader::require(run.position == at, "a run is not where its placement says");
                  found.runs.emplace_back(id, at);
                  for (const Run::Slot& slot : run.slots) {
                    if (slot.references > 0) note_live(at.offset, slot.record_bytes);
                    at.offset += slot.record_bytes;
                  }
                });
  // A lost placement would have its run taken for garbage. Live bytes only ever fall, so those of
  // the runs, counted first, cannot be less than the segment's.
  const auto info = MetadataReader(metadata).require<SegmentInfo>(SegmentInfo::key(segment));
  ByteReader::require(live_bytes >= info.live_bytes, "it holds runs that have no placement");
  note_live(info.length_bytes, 0);
  return found;
}

// Frees space without needing any, which copying does.
void Compactor::discard_gaps(const Victim& victim) {
  const uint64_t live_bytes = victim.info.live_bytes;
  if (live_bytes == 0 || live_bytes_at_discard_[victim.id] == live_bytes) return;
  const Survey found = survey(victim.id);
  const std::string name = segment_file_name(victim.id);
  if (!found.gaps.empty() && parts_.directory.size_of(name)) {
    committer_.checkpoint();  // What died must stay dead after a crash.
    parts_.health.watch([&] {
      const auto file = parts_.directory.open(name, OpenMode::write);
      for (const auto& [offset, length] : found.gaps) file->discard(offset, length);
    });
  }
  live_bytes_at_discard_[victim.id] = live_bytes;
}

void Compactor::evacuate(SegmentId segment, Pass& pass) {
  auto runs = survey(segment).runs;
  while (!runs.empty()) {
    if (pass.allowance_bytes == 0) {
      release(pass);
      pass.allowance_bytes = 1;  // One batch, for which the base of the reserve has room.
      for (const uint64_t bytes : kStepBytes) {
        if (!pass.claim && (pass.claim = parts_.budget.try_claim(bytes)))
          pass.allowance_bytes = bytes;
      }
    }
    const size_t copied = move_last_runs(runs);
    pass.allowance_bytes -= std::min<uint64_t>(pass.allowance_bytes, copied);
    pass.progress.done = std::min(pass.progress.total, pass.progress.done + copied);
    pass.report(pass.progress);
  }
  shorten(segment, 0);
}

size_t Compactor::move_last_runs(PlacedRuns& runs) {
  std::vector<RunBatch::Member> moving;
  Position cut;
  {
    MetadataReader reader(parts_.target.metadata);
    for (uint64_t bytes = 0; !runs.empty() && bytes < kBatchBytes && moving.size() < kBatchRuns;
         runs.pop_back()) {
      cut = runs.back().second;
      auto run = reader.find<Run>(Run::key(runs.back().first));
      if (!run || run->position != cut) continue;
      bytes += run->live_bytes();
      moving.push_back({runs.back().first, std::move(*run)});
    }
  }
  RunBatch batch(parts_.target.metadata.store_id(), dictionaries_);
  std::vector<Position> old_positions;
  Bytes stored;
  for (auto member = moving.rbegin(); member != moving.rend(); ++member) {
    const Run& run = member->run;
    stored.resize(run.position_of(run.slots.size()).offset - run.position.offset);
    segments_.read(run.position, stored, OpenMode::read);
    batch.begin_run(member->id, run.effort);
    old_positions.push_back(run.position);
    ByteReader records(stored);
    for (const Run::Slot& slot : run.slots) {
      const ByteView record = records.bytes(slot.record_bytes);
      slot.references > 0 ? batch.add_record(slot, record) : batch.add_gap();
    }
  }
  batch.write(parts_.log);
  {
    Edit edit = committer_.edit();
    batch.enter_as_replacements(edit.ledger(), old_positions);
    edit.commit();
  }
  shorten(cut.segment, cut.offset);
  return batch.size_bytes();
}

void Compactor::shorten(SegmentId segment, uint64_t length_bytes) {
  Edit edit = committer_.edit();
  auto info = edit.transaction().require<SegmentInfo>(SegmentInfo::key(segment));
  ByteReader::require(info.live_bytes <= length_bytes && length_bytes <= info.length_bytes,
                      "its counts are wrong");
  edit.transaction().change_superblock().segment_bytes -= info.length_bytes - length_bytes;
  info.length_bytes = length_bytes;
  edit.transaction().put(SegmentInfo::key(segment), info.encode());
  edit.commit();
  shortened_[segment] = length_bytes;
}

void Compactor::release(Pass& pass) {
  pass.claim.reset();
  if (shortened_.empty()) return;
  committer_.checkpoint();
  std::vector<SegmentId> removed;
  parts_.health.watch([&] {
    for (const auto& [segment, length_bytes] : shortened_) {
      const std::string name = segment_file_name(segment);
      if (length_bytes == 0) {
        parts_.directory.remove(name);
        segments_.forget(segment);
        live_bytes_at_discard_.erase(segment);
        removed.push_back(segment);
      } else if (parts_.directory.size_of(name) > length_bytes) {
        parts_.directory.open(name, OpenMode::write)->truncate(length_bytes);
      }
    }
  });
  shortened_.clear();
  if (removed.empty()) return;
  // A row goes only when its file cannot come back.
  parts_.health.watch_sync([&] { parts_.directory.sync(); });
  Edit edit = committer_.edit();
  for (const SegmentId segment : removed) edit.transaction().erase(SegmentInfo::key(segment));
  edit.commit();
}

}  // namespace dictfs::store
