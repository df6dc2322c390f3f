#include "store/remote/publisher.h"

#include <algorithm>
#include <utility>

#include "store/commit/log_format.h"
#include "store/common/checksum.h"
#include "store/host/format_file.h"
#include "store/segments/seal.h"

namespace dictfs::store::remote {
namespace {

// Rows and pages are packed in objects of about this many bytes.
constexpr size_t kPackBytes = 4 * kMiB;
// When the log ends in this many small parts, they are uploaded again as one.
constexpr size_t kMaxSmallLogParts = 16;
constexpr uint64_t kSmallLogPartBytes = 256 * kKiB;

void drop_small_parts(std::vector<LogPart>& log) {
  size_t kept = log.size();
  while (kept > 0 && log[kept - 1].object.bytes < kSmallLogPartBytes &&
         (kept == 1 || log[kept - 2].next_frame != 0))
    --kept;
  if (log.size() - kept >= kMaxSmallLogParts) log.resize(kept);
}

}  // namespace

uint64_t change_count_of(const UpkeepParts& store) {
  return store.metadata.change_count() + store.buffer.next_arrival();
}

Publisher::Cut Publisher::cut() {
  const UpkeepParts& store = parts_.store;
  Cut cut;
  cut.pin = {nullptr, [&segments = parts_.segments](void*) {
               try {
                 segments.unpin();
               } catch (const Error&) {
                 return;  // The next checkpoint removes what is left.
               }
             }};
  cut.stamp = store.committer.commit_observed([&](MetadataReader& rows) {
    parts_.segments.pin();
    cut.superblock = rows.superblock();
    cut.pages = store.buffer.all_pages();
    cut.change_count = change_count_of(store);
    scan(rows,
         KeyRange::prefix(Table::segments).from(SegmentInfo::key(cut.superblock.sealed_below)),
         [&](const Row& row) {
           cut.unsealed[SegmentId{row.key.parts[0]}] = SegmentInfo::decode(row.value);
           return true;
         });
  });
  return cut;
}

// The rows of sealed segments are read after the cut, as that must be brief. Since then they can
// only have been emptied or erased.
Publisher::Rows Publisher::segment_rows(const Cut& cut) {
  const SegmentId sealed_below = cut.superblock.sealed_below;
  Rows rows = cut.unsealed;
  scan_in_steps(parts_.store.metadata, KeyRange::prefix(Table::segments),
                [&](auto&, const Row& row) {
                  const SegmentId id{row.key.parts[0]};
                  if (id < sealed_below) rows[id] = SegmentInfo::decode(row.value);
                });
  for (const SegmentId id : parts_.segments.removed_since_pin()) {
    if (id < sealed_below) rows.try_emplace(id);
  }
  return rows;
}

SegmentParts Publisher::put_segments(const Cut& cut, const Rows& rows) {
  SegmentParts segments;
  std::vector<SegmentId> due;
  for (const auto& [id, info] : rows) {
    auto known = parts_.segments.stored(id);
    const bool is_there = known && known->is_whole && !known->is_suspect &&
                          total_bytes(known->parts) >= info.length_bytes;
    segments[id] = is_there ? std::move(known->parts) : Objects();
    if (!is_there) due.push_back(id);
  }
  parts_.workers.for_each(due.size(), [&](size_t i) {
    const SegmentId id = due[i];
    const SegmentInfo& info = rows.at(id);
    const bool is_final = id < cut.superblock.sealed_below ||
                          id < MetadataReader(parts_.store.metadata).superblock().sealed_below;
    Objects& parts = segments.at(id);
    parts = parts_.uploader.upload(id, is_final ? std::nullopt : std::optional(info.length_bytes));
    if (info.live_bytes > 0 && total_bytes(parts) < info.length_bytes) {
      // The file may have been put back since it was uploaded.
      if (parts_.segments.folder().size_of({id}) >= info.length_bytes)
        parts_.segments.note_suspect(id);
      throw Error::corruption(to_string(SegmentName{id}) +
                              " is missing or cut short, so the bucket keeps an "
                              "earlier state; run \"dictfs fsck\"");
    }
  });
  std::erase_if(segments, [](const auto& segment) { return segment.second.empty(); });
  return segments;
}

Objects Publisher::put_indexes(const SegmentParts& segments) {
  std::map<uint64_t, Bytes> contents;
  for (const auto& [id, parts] : segments)
    encode_index_entry(contents[number(id) / kSegmentsPerIndex], id, parts);
  std::map<uint64_t, Index>& indexes = parts_.ledger.indexes;
  std::erase_if(indexes, [&](const auto& index) { return !contents.contains(index.first); });
  Objects objects;
  for (const auto& [place, content] : contents) {
    const uint64_t hash = hash_bytes(content, 0);
    if (!indexes.contains(place) || indexes[place].hash != hash) {
      const Object object = parts_.vault.put(content);
      indexes[place] = {object, hash};
    }
    objects.push_back(indexes[place].object);
  }
  return objects;
}

Objects Publisher::put_log(const LogMarks& marks) {
  Ledger& ledger = parts_.ledger;
  SegmentStore& folder = parts_.segments.folder();
  const auto header = read_segment_header(folder, {marks.first, SegmentKind::metadata});
  const Uuid uuid = header ? header->uuid : Uuid::random();
  std::vector<LogPart> log = uuid == ledger.log_uuid ? ledger.log : std::vector<LogPart>();
  if (!log.empty() && log.back().next_frame > marks.next_frame) log.clear();
  if (log.empty() || log.back().next_frame < marks.next_frame) {
    drop_small_parts(log);
    LogReader reader(folder, parts_.store.metadata.store_id(),
                     log.empty() ? Position{marks.first, 0} : log.back().end,
                     log.empty() ? std::nullopt : std::optional(log.back().next_frame),
                     LogReader::Damage::use_parity);
    Bytes changes;
    for (bool is_last = false; !is_last;) {
      const auto frame = reader.next();
      ByteReader::require(frame.has_value(), "the metadata log is damaged; run \"dictfs scrub\"");
      if (frame->kind != LogFrame::Kind::commit) {
        if (changes.size() >= kPackBytes)
          log.push_back({put_packed(parts_.vault, std::exchange(changes, {}))});
        ByteWriter(changes).bytes(frame->content);
      }
      is_last = frame->number + 1 == marks.next_frame;
    }
    if (!changes.empty() || log.empty()) log.push_back({put_packed(parts_.vault, changes)});
    log.back() = {log.back().object, marks.end, marks.next_frame};
  }
  ledger.log_uuid = uuid;
  ledger.log = log;
  Objects objects;
  for (const LogPart& part : log) objects.push_back(part.object);
  return objects;
}

Objects Publisher::put_pages(std::span<const BufferedPage> pages) {
  Objects objects;
  Bytes bytes;
  ByteWriter out(bytes);
  for (const BufferedPage& page : pages) {
    out.varint(number(page.inode));
    out.varint(number(page.index));
    out.bytes(*page.bytes);
    if (bytes.size() >= kPackBytes || &page == &pages.back())
      objects.push_back(put_packed(parts_.vault, std::exchange(bytes, {})));
  }
  return objects;
}

void Publisher::publish(const Cut& cut) {
  Ledger& ledger = parts_.ledger;
  add_feature(parts_.directory, kRemoteFeature);  // Attaching may have been cut off.
  const Rows rows = segment_rows(cut);
  const SegmentParts segments = put_segments(cut, rows);
  Manifest manifest{cut.superblock.store_id, read_format(parts_.directory).features,
                    ledger.manifest.taken_at, parts_.segments.settings().grace_seconds};
  // This thread and the workers each take some.
  parts_.workers.for_each(3, [&](size_t step) {
    if (step == 0) manifest.log = put_log(cut.stamp.log);
    if (step == 1) manifest.indexes = put_indexes(segments);
    if (step == 2)
      manifest.pages =
          cut.stamp.generation == ledger.generation ? ledger.manifest.pages : put_pages(cut.pages);
  });
  if (manifest.encode() != ledger.manifest.encode()) {
    manifest.taken_at = static_cast<uint64_t>(Timestamp::now().seconds);
    parts_.chain.append(manifest);
  }
  ledger.generation = cut.stamp.generation;
  for (const auto& [id, parts] : segments) {
    if (id < cut.superblock.sealed_below)
      parts_.segments.note_published(id, parts, rows.at(id).length_bytes);
  }
}

}  // namespace dictfs::store::remote
