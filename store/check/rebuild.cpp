#include "store/check/rebuild.h"

#include "store/meta/database_builder.h"
#include "store/segments/seal.h"

namespace dictfs::store {

void rebuild_database(SegmentStore& segments, uint64_t store_id, const Stamp& last,
                      Directory& scratch, const ProgressCallback& progress) {
  DatabaseBuilder builder(scratch);
  build_from_log(segments, store_id, last.log, builder, progress);
  builder.finish(last);
  builder.install();
}

std::optional<uint64_t> store_id_in_log(SegmentStore& segments) {
  for (const SegmentId id : segments.list(SegmentKind::metadata)) {
    if (const auto header = read_segment_header(segments, {id, SegmentKind::metadata}))
      return header->store_id;
  }
  return std::nullopt;
}

std::optional<std::string> find_log_fault(SegmentStore& segments, uint64_t store_id,
                                          const LogMarks& marks, const ProgressCallback& progress) {
  Progress frames{.phase = "checking the metadata log", .unit = Progress::Unit::items};
  try {
    replay_log(segments, store_id, marks, [&](const LogFrame&) {
      if (frames.done++ % 64 == 0) progress(frames);
    });
  } catch (const Error& error) {
    if (error.kind() != Error::Kind::corruption) throw;
    return error.what();
  }
  for (SegmentId id = marks.first; id <= marks.end.segment; id = advance(id)) {
    const SegmentName name{id, SegmentKind::metadata};
    // One whose sealing was cut off is not at fault.
    const auto image = examine_segment(segments, store_id, name);
    if (image && image->state != SegmentImage::State::sound &&
        is_sealed(segments, store_id, name, 0))
      return to_string(name) + " is damaged";
  }
  return std::nullopt;
}

}  // namespace dictfs::store
