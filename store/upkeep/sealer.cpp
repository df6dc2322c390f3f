#include "store/upkeep/sealer.h"

#include "base/log.h"
#include "store/segments/seal.h"

namespace dictfs::store {
namespace {

// False if the segment is damaged.
bool seal(const UpkeepParts& parts, SegmentId id, uint64_t length_bytes) {
  const SegmentTarget& target = parts.segments;
  try {
    ByteReader::require(target.segments.size_of({id}).has_value(), "it is missing");
    const auto file = target.segments.open({id});
    target.reserve.spend_on(Purpose::growth, [&] {
      seal_segment(*file, target.store_id, {id}, length_bytes, parts.options.parity_percent);
    });
    return true;
  } catch (const Error& error) {
    if (error.kind() != Error::Kind::corruption) throw;
    parts.health.note(error, &HealthRecord::Errors::read);
    log_error("cannot seal {}: {}; run \"dictfs fsck\"", to_string(SegmentName{id}), error.what());
    return false;
  }
}

}  // namespace

void restore_mended_segments(const UpkeepParts& parts) {
  const SegmentTarget& target = parts.segments;
  for (const SegmentId id : parts.reader.take_mended()) {
    const auto image = examine_segment(target.segments, target.store_id, {id});
    const bool is_needless =
        image ? image->state == SegmentImage::State::sound : !target.segments.size_of({id});
    const bool is_mended = image && image->state == SegmentImage::State::mended;
    if (is_needless || (is_mended && heal_segment(target, {id}, *image)))
      parts.reader.forget_patches(id);
  }
}

void seal_closed_segments(const UpkeepParts& parts) {
  for (;;) {
    const Superblock superblock = MetadataReader(parts.metadata).superblock();
    const SegmentId id = superblock.sealed_below;
    if (id >= superblock.next_segment || !parts.log.is_closed(id)) return;
    auto info = MetadataReader(parts.metadata).find<SegmentInfo>(SegmentInfo::key(id));
    bool sealed = false;
    if (info && info->has_header && !info->is_sealed && info->live_bytes > 0) {
      const auto seal_it = [&] { sealed = seal(parts, id, info->length_bytes); };
      if (!parts.health.watch([&] { return fits(seal_it); })) return;
    }
    Edit edit = parts.admission.edit();
    if (sealed) {
      auto fresh = edit.transaction().require<SegmentInfo>(SegmentInfo::key(id));
      fresh.is_sealed = true;
      edit.transaction().put(SegmentInfo::key(id), fresh.encode());
    }
    edit.transaction().change_superblock().sealed_below = advance(id);
    edit.commit();
  }
}

}  // namespace dictfs::store
