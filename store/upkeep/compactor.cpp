#include "store/upkeep/compactor.h"

#include <algorithm>
#include <utility>

#include "base/log.h"
#include "store/upkeep/sealer.h"

namespace dictfs::store {
namespace {

constexpr uint64_t kBatchBytes = 512 * kKiB;
constexpr size_t kBatchRuns = 256;
// How much is copied between two syncs, and unless the disk is full, between two commits.
constexpr size_t kBatchesPerSync = 8;
constexpr uint64_t kStepBytes = 64 * kMiB;

}  // namespace

struct Compactor::Copy {
  RunBatch batch;
  std::vector<Position> old_positions;
};

struct Compactor::Pass {
  const ProgressCallback& report;
  Progress progress{.phase = "compacting"};
  std::vector<SegmentId> emptied;
  uint64_t copied_bytes = 0;  // Since segments were last freed.
};

void Compactor::seal() {
  const Lock lock(mutex_);
  restore_mended_segments(parts_);
  seal_closed_segments(parts_);
}

void Compactor::run(Effort effort, const ProgressCallback& progress) {
  const Lock lock(mutex_);
  parts_.health.require_writable();
  std::vector<Victim> victims = chooser_.choose(effort);
  if (!victims.empty() && compact(std::move(victims), progress)) chooser_.note_done(effort);
}

bool Compactor::rewrite(SegmentId segment, const ProgressCallback& progress) {
  const Lock lock(mutex_);
  parts_.health.require_writable();
  const auto find = [&] {
    return MetadataReader(parts_.metadata).find<SegmentInfo>(SegmentInfo::key(segment));
  };
  if (const auto info = find()) compact({{segment, *info}}, progress);
  return !find();
}

void Compactor::holding_segments(FunctionRef<void()> work) {
  const Lock lock(mutex_);
  work();
}

bool Compactor::compact(std::vector<Victim> victims, const ProgressCallback& progress) {
  // Closing the head first keeps what is copied out of a segment whose turn is still to come.
  const size_t pinned =
      std::erase_if(victims, [&](const Victim& victim) { return !parts_.log.close(victim.id); });
  Pass pass{progress};
  for (const Victim& victim : victims) pass.progress.total += victim.info.live_bytes;
  try {
    empty_all(victims, pass);
  } catch (const Error&) {
    if (parts_.health.writable()) free_emptied(pass);
    throw;
  }
  free_emptied(pass);
  return pinned == 0;
}

void Compactor::empty_all(std::span<const Victim> victims, Pass& pass) {
  while (!victims.empty()) {
    const Victim& victim = victims.front();
    try {
      if (pass.copied_bytes >= kStepBytes ||
          (victim.info.live_bytes > 0 && parts_.segments.reserve.is_tight())) {
        free_emptied(pass);
        Reserve& reserve = parts_.segments.reserve;
        if (!parts_.health.watch([&] { return reserve.release_under_quota(); }))
          parts_.admission.hold_reserve();
      }
      if (parts_.segments.segments.is_tiered() && victim.info.live_bytes > 0) {
        // A pass may copy more than the folder is to hold, and only sealed segments can leave it.
        seal_closed_segments(parts_);
        parts_.segments.segments.await_room();
      }
      evacuate(victim.id, pass);
    } catch (const Error& error) {
      if (error.is_out_of_space() && parts_.health.writable()) {
        bool made_room = !pass.emptied.empty();
        free_emptied(pass);
        for (auto other = victims.begin(); !made_room && other != victims.end(); ++other)
          made_room = discard_gaps(*other);
        if (made_room) continue;
      }
      if (error.kind() == Error::Kind::refused || error.is_out_of_space() ||
          !parts_.health.writable())
        throw;
      note_unreadable(victim.id, error);
    }
    victims = victims.subspan(1);
  }
}

void Compactor::note_unreadable(SegmentId segment, const Error& error) {
  if (!chooser_.note_unreadable(segment)) return;
  parts_.health.note(error, &HealthRecord::Errors::read);
  log_error("cannot compact {}: {}; run \"dictfs fsck\"", to_string(SegmentName{segment}),
            error.what());
}

Compactor::Survey Compactor::survey(SegmentId segment) {
  Metadata& metadata = parts_.metadata;
  Survey found;
  uint64_t live_bytes = 0;
  uint64_t live_end = kSegmentHeaderBytes;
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
                  for (size_t slot = 0; slot < run.slots.size(); ++slot) {
                    if (run.is_stored(slot)) note_live(at.offset, run.slots[slot].record_bytes);
                    at.offset += run.slots[slot].record_bytes;
                  }
                });
  // A lost placement would have its run taken for garbage. Live bytes only ever fall, so those of
  // the runs, counted first, cannot be less than the segment's.
  const auto info = MetadataReader(metadata).require<SegmentInfo>(SegmentInfo::key(segment));
  ByteReader::require(live_bytes >= info.live_bytes, "it holds runs that have no placement");
  note_live(info.length_bytes, 0);
  return found;
}

// The last resort, for a disk that filled while the store had no reserve: this frees space without
// needing any, if the host can. It breaks the seal of a segment that is about to go.
bool Compactor::discard_gaps(const Victim& victim) {
  const uint64_t live_bytes = victim.info.live_bytes;
  if (parts_.segments.segments.is_tiered()) return false;
  if (live_bytes == 0 || live_bytes_at_discard_[victim.id] == live_bytes) return false;
  const Survey found = survey(victim.id);
  SegmentStore& segments = parts_.segments.segments;
  if (found.gaps.empty() || !segments.size_of({victim.id})) return false;
  {
    Edit edit = parts_.admission.edit();
    auto info = edit.transaction().require<SegmentInfo>(SegmentInfo::key(victim.id));
    info.is_sealed = false;
    edit.transaction().put(SegmentInfo::key(victim.id), info.encode());
    edit.commit();
  }
  parts_.committer.commit();  // What died must stay dead after a crash.
  parts_.health.watch([&] {
    const auto file = segments.open({victim.id});
    for (const auto& [offset, length] : found.gaps) file->discard(offset, length);
  });
  live_bytes_at_discard_[victim.id] = live_bytes;
  return true;
}

void Compactor::evacuate(SegmentId segment, Pass& pass) {
  const PlacedRuns runs = survey(segment).runs;
  for (std::span rest(runs); !rest.empty();) {
    std::vector<Copy> copies;
    const bool fitted = fits([&] {
      while (!rest.empty() && copies.size() < kBatchesPerSync) copies.push_back(copy_runs(rest));
    });
    for (const Copy& copy : copies) {
      pass.copied_bytes += copy.batch.size_bytes();
      pass.progress.done =
          std::min(pass.progress.total, pass.progress.done + copy.batch.size_bytes());
    }
    enter(copies);
    if (!fitted) throw full_disk_error();
    pass.report(pass.progress);
  }
  // A segment of no length may be missing.
  Edit edit = parts_.admission.edit();
  const auto info = edit.transaction().require<SegmentInfo>(SegmentInfo::key(segment));
  ByteReader::require(info.live_bytes == 0, "its counts are wrong");
  edit.transaction().change_superblock().segment_bytes -= info.length_bytes;
  edit.transaction().put(SegmentInfo::key(segment), SegmentInfo().encode());
  edit.commit();
  pass.emptied.push_back(segment);
}

// A damaged record is copied as it is only if parity cannot mend it, as that goes with the segment.
void Compactor::read_run(RunId id, const Run& run, Bytes& stored) {
  const uint64_t store_id = parts_.metadata.store_id();
  stored.resize(run.position_of(run.slots.size()).offset - run.position.offset);
  try {
    parts_.reader.read(run.position, stored, OpenMode::read);
    ByteReader records(stored);
    for (Run::Group group; group.end < run.slots.size();) {
      group = run.group_of(group.end);
      const ByteView record =
          records.bytes(run.position_of(group.end).offset - run.position_of(group.first).offset);
      if (run.is_stored(group.first)) Record::parse(record, store_id, PageRef(id, group.first));
    }
  } catch (const Error& error) {
    if (!is_damage(error)) throw;
    const bool is_mended = parts_.reader.mend(run.position.segment, store_id);
    parts_.reader.read(run.position, stored, OpenMode::read);
    if (!is_mended) parts_.health.note(error, &HealthRecord::Errors::read);
  }
}

Compactor::Copy Compactor::copy_runs(std::span<const std::pair<RunId, Position>>& runs) {
  std::vector<RunBatch::Member> moving;
  {
    // Small batches fill a small segment evenly.
    const uint64_t limit = std::min(kBatchBytes, parts_.segments.segment_bytes / 16);
    MetadataReader reader(parts_.metadata);
    for (uint64_t bytes = 0; !runs.empty() && bytes < limit && moving.size() < kBatchRuns;
         runs = runs.subspan(1)) {
      const auto& [id, position] = runs.front();
      auto run = reader.find<Run>(Run::key(id));
      if (!run || run->position != position) continue;
      bytes += run->live_bytes();
      moving.push_back({id, std::move(*run)});
    }
  }
  Copy copy{{parts_.metadata.store_id(), parts_.dictionaries}};
  Bytes stored;
  for (const auto& [id, run, hooks] : moving) {
    read_run(id, run, stored);
    copy.batch.begin_run(id, run.effort);
    copy.old_positions.push_back(run.position);
    ByteReader records(stored);
    for (size_t slot = 0; slot < run.slots.size(); ++slot) {
      const ByteView record = records.bytes(run.slots[slot].record_bytes);
      run.is_stored(slot) ? copy.batch.add_record(run.slots[slot], record) : copy.batch.add_gap();
    }
  }
  copy.batch.write(parts_.log, Purpose::recovery);
  return copy;
}

void Compactor::enter(std::vector<Copy>& copies) {
  parts_.log.sync();
  for (const Copy& copy : copies) {
    Edit edit = parts_.admission.edit();
    copy.batch.enter_as_replacements(edit.ledger(), copy.old_positions);
    edit.commit();
  }
}

void Compactor::free_emptied(Pass& pass) {
  pass.copied_bytes = 0;
  if (pass.emptied.empty()) return;
  const std::vector<SegmentId> emptied = std::exchange(pass.emptied, {});
  SegmentStore& segments = parts_.segments.segments;
  parts_.committer.commit();
  parts_.health.watch([&] {
    for (const SegmentId segment : emptied) segments.remove({segment});
  });
  // A row goes only when its file cannot come back.
  parts_.health.watch_sync([&] { segments.sync(); });
  Edit edit = parts_.admission.edit();
  for (const SegmentId segment : emptied) edit.transaction().erase(SegmentInfo::key(segment));
  edit.commit();
}

}  // namespace dictfs::store
