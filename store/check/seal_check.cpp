#include "store/check/inspection.h"

namespace dictfs::store::check {

void check_seals(Inspection& inspection) {
  inspection.begin_phase("checking parity");
  Superblock& superblock = inspection.rows.change_superblock();
  inspection.progress = {inspection.progress.phase, 0, superblock.segment_bytes};
  scan(inspection.rows, KeyRange::prefix(Table::segments), [&](const Row& row) {
    const SegmentName name{SegmentId{row.key.parts[0]}};
    SegmentInfo info = SegmentInfo::decode(row.value);
    inspection.on_progress(inspection.progress);
    inspection.progress.done += info.length_bytes;
    if (!info.is_sealed) return true;
    const auto image = examine_segment(inspection.segments.store(), superblock.store_id, name);
    if (image && image->state == SegmentImage::State::mended) {
      inspection.note(Kind::segment, fmt::format("{} is damaged, and its parity makes up for it",
                                                 to_string(name)));
      inspection.segments.lay_over(name.id, *image);
      inspection.mended_segments.push_back(name.id);
    } else if (!image || image->state == SegmentImage::State::beyond_repair) {
      // One that is missing or too short for its records is reported as that.
      if (inspection.segments.store().size_of(name) >= info.length_bytes) {
        inspection.note(
            Kind::segment,
            fmt::format("{} is damaged beyond what its parity makes up for", to_string(name)));
      }
      info.is_sealed = false;
      inspection.rows.put(row.key, info.encode());
      superblock.sealed_below = std::min(superblock.sealed_below, name.id);
    }
    return true;
  });
}

}  // namespace dictfs::store::check
