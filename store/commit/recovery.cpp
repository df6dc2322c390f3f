#include "store/commit/recovery.h"

#include "store/commit/format1_journal.h"
#include "store/commit/log_format.h"
#include "store/tree/tree_view.h"

namespace dictfs::store {
namespace {

bool log_reaches(SegmentStore& segments, const LogMarks& marks) {
  return segments.size_of({marks.end.segment, SegmentKind::metadata}) >= marks.end.offset &&
         segments.size_of({marks.first, SegmentKind::metadata});
}

void catch_up(SegmentStore& segments, uint64_t store_id, Recovered& state) {
  const LogMarks& marks = state.stamp.log;
  LogReader reader(segments, store_id, marks.end, marks.next_frame, LogReader::Damage::stop);
  ChangeSet uncommitted;
  while (const auto frame = reader.next()) {
    if (frame->kind == LogFrame::Kind::changes) decode_changes(frame->content, uncommitted);
    if (frame->kind != LogFrame::Kind::commit) continue;
    merge_changes(uncommitted, state.rows);
    state.stamp = reader.stamp_of(*frame);
  }
}

}  // namespace

bool is_outdated(SegmentStore& segments, const Format& format, const Stamp& database) {
  if (database.is_format_1()) {
    // A conversion that was cut off has written the next generation, and no more.
    const auto last =
        format.version > 1 ? find_last_commit(segments, format.store_id) : std::nullopt;
    return last && last->generation > database.generation + 1;
  }
  Recovered state{database};
  catch_up(segments, format.store_id, state);
  const SegmentId end = state.stamp.log.end.segment;
  const auto exists = [&](uint64_t steps) {
    return segments.size_of({advance(end, steps), SegmentKind::metadata}).has_value();
  };
  if (log_reaches(segments, state.stamp.log) && !exists(1) && !exists(2)) return false;
  const auto last = find_last_commit(segments, format.store_id, end);
  return last && last->generation > state.stamp.generation;
}

Recovered recover(Directory& directory, SegmentStore& segments, uint64_t store_id,
                  const Stamp& database) {
  Recovered state{database};
  if (database.is_format_1()) {
    format1::JournalContents old = format1::read_journal(directory, store_id, database.generation);
    state.rows = std::move(old.changes);
    state.patches = std::move(old.patches);
    state.journal.damage = std::move(old.damage);
    return state;
  }
  catch_up(segments, store_id, state);
  state.log_is_short = !log_reaches(segments, state.stamp.log);
  state.journal = read_journal(directory, store_id, state.stamp.journal);
  merge_changes(state.journal.rows, state.rows);
  return state;
}

std::vector<PagePlace> find_stray_pages(MetadataReader& reader, const JournaledPages& pages) {
  std::vector<PagePlace> strays;
  for (const auto& [place, page] : pages) {
    try {
      const auto inode = TreeView(reader).find_inode(place.inode);
      if (!inode || !inode->is_regular() || offset_of(place.index) >= inode->size)
        strays.push_back(place);
    } catch (const Error&) {
      continue;  // A repair may bring the inode back.
    }
  }
  return strays;
}

}  // namespace dictfs::store
