#include "store/check/segment_scrub.h"

#include <fmt/core.h>

#include "store/data/record.h"

namespace dictfs::store::check {
namespace {

using State = SegmentVerdict::State;

std::vector<std::pair<RunId, Run>> runs_in(Metadata& metadata, SegmentId segment) {
  std::vector<std::pair<RunId, Run>> runs;
  scan_in_steps(metadata, KeyRange::prefix(Table::placements, segment),
                [&](MetadataReader& reader, const Row& row) {
                  const RunId id = Placement::decode(row.value).run;
                  runs.emplace_back(id, reader.require<Run>(Run::key(id)));
                });
  return runs;
}

// Returns the number of records that are not sound.
uint64_t check_records(const UpkeepParts& parts, RunId id, const Run& run, ByteView segment,
                       SegmentVerdict& verdict) {
  uint64_t unsound = 0;
  Bytes record;
  for (Run::Group group; group.end < run.slots.size();) {
    group = run.group_of(group.end);
    if (!run.is_stored(group.first)) continue;
    const Position at = run.position_of(group.first);
    const uint64_t end = run.position_of(group.end).offset;
    try {
      if (end > segment.size()) {
        record.resize(end - at.offset);
        verdict.read_bytes += record.size();
        parts.reader.read(at, record, OpenMode::read);
      }
      Record::parse(end > segment.size() ? record : segment.subspan(at.offset, end - at.offset),
                    parts.metadata.store_id(), {id, group.first});
    } catch (const Error& error) {
      if (!is_damage(error)) throw;
      ++unsound;
      for (size_t slot = group.first; slot < group.end; ++slot)
        verdict.lost_pages.insert(PageRef(id, slot).bits());
    }
  }
  return unsound;
}

void judge_seal(const UpkeepParts& parts, SegmentName name,
                const std::optional<SegmentImage>& image, SegmentVerdict& verdict) {
  const SegmentTarget& target = parts.segments;
  if (!image || image->state == SegmentImage::State::beyond_repair) {
    verdict.state = State::unsealed;
    verdict.text = to_string(name) + " is damaged beyond its parity, but no page in it is lost";
  } else if (image->state == SegmentImage::State::mended) {
    verdict.text = to_string(name) + " is damaged, and its parity makes up for it";
    const bool is_written = parts.health.writable() && heal_segment(target, name, *image);
    verdict.state = is_written ? State::mended : State::mendable;
  } else {
    const uint64_t wanted = sealed_bytes(image->content_bytes, parts.options.parity_percent);
    verdict.state = image->bytes.size() < wanted ? State::lacks_parity : State::sound;
  }
}

}  // namespace

SegmentVerdict scrub_segment(const UpkeepParts& parts, SegmentId id) {
  const SegmentName name{id};
  SegmentStore& segments = parts.segments.segments;
  const auto info = MetadataReader(parts.metadata).find<SegmentInfo>(SegmentInfo::key(id));
  if (!info || info->live_bytes == 0) return {};
  const auto runs = runs_in(parts.metadata, id);

  SegmentVerdict verdict;
  std::optional<SegmentImage> image;
  segments.drop_cached(name);
  if (info->is_sealed) {
    image = examine_segment(segments, parts.segments.store_id, name);
    verdict.read_bytes = image ? image->bytes.size() : 0;
    judge_seal(parts, name, image, verdict);
  } else {
    const bool could_have = parts.options.parity_percent > 0 && parts.log.is_closed(id);
    verdict.state = could_have ? State::lacks_parity : State::sound;
  }
  const bool has_all = image && image->state != SegmentImage::State::beyond_repair;
  uint64_t unsound = 0;
  for (const auto& [run_id, run] : runs)
    unsound += check_records(parts, run_id, run, has_all ? image->bytes : ByteView(), verdict);
  segments.drop_cached(name);
  if (unsound == 0) return verdict;
  verdict.state = State::damaged;
  verdict.text = segments.size_of(name)
                     ? fmt::format("{} has {} unreadable record{}", to_string(name), unsound,
                                   unsound == 1 ? "" : "s")
                     : to_string(name) + " is missing";
  return verdict;
}

}  // namespace dictfs::store::check
