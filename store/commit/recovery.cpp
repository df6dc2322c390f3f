#include "store/commit/recovery.h"

#include <map>

#include "store/host/layout.h"

namespace dictfs::store {
namespace {

std::optional<SegmentInfo> info_of(Metadata& metadata, SegmentId segment) {
  return MetadataReader(metadata).find<SegmentInfo>(SegmentInfo::key(segment));
}

void discard_unnamed_bytes(Directory& directory, Metadata& metadata, SegmentId next_segment) {
  for (const std::string& name : directory.list()) {
    const auto segment = parse_segment_file_name(name);
    if (name == kUnfinishedDatabaseFile || (segment && *segment >= next_segment)) {
      directory.remove(name);
      continue;
    }
    // An older file without a row is left for fsck: it may be the row that was lost.
    const auto info = segment ? info_of(metadata, *segment) : std::nullopt;
    if (info && directory.size_of(name) > info->length_bytes) {
      directory.open(name, OpenMode::write)->truncate(info->length_bytes);
    }
  }
}

}  // namespace

void replay_patches(Directory& directory, Reserve& reserve, Metadata& metadata,
                    std::span<const SegmentPatch> patches) {
  std::map<SegmentId, std::unique_ptr<File>> files;
  for (const SegmentPatch& patch : patches) {
    const Position& at = patch.position;
    const uint64_t length = info_of(metadata, at.segment).value_or(SegmentInfo()).length_bytes;
    if (at.offset >= length) continue;
    const size_t count = std::min<uint64_t>(patch.bytes.size(), length - at.offset);
    reserve.spend_on([&] {
      auto& file = files[at.segment];
      if (!file) file = directory.open(segment_file_name(at.segment), OpenMode::write);
      file->write(at.offset, ByteView(patch.bytes).first(count));
    });
  }
  for (const auto& [segment, file] : files) file->sync();
}

Position recover_segments(Directory& directory, Reserve& reserve, Metadata& metadata,
                          const JournalContents& journal) {
  SegmentId fresh = MetadataReader(metadata).superblock().next_segment;
  discard_unnamed_bytes(directory, metadata, fresh);
  if (journal.tail.frame_count > 0) {
    // After a mere kill the last frame can be read and yet not be on the disk.
    directory.open(kJournalFile, OpenMode::write)->sync();
    replay_patches(directory, reserve, metadata, journal.patches);
    directory.sync();
    // The frames may be replayed once more, and must not land on newer bytes then.
    for (const SegmentPatch& patch : journal.patches) {
      fresh = std::max(fresh, advance(patch.position.segment));
    }
    return {fresh, 0};
  }
  const SegmentId last{number(fresh) - 1};
  const auto info = info_of(metadata, last);
  const bool intact = info && directory.size_of(segment_file_name(last)) == info->length_bytes;
  return intact ? Position{last, info->length_bytes} : Position{fresh, 0};
}

}  // namespace dictfs::store
