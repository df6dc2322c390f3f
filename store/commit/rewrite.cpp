#include "store/commit/rewrite.h"

#include <algorithm>
#include <map>

#include "store/commit/journal.h"
#include "store/commit/metadata_log.h"
#include "store/host/layout.h"
#include "store/meta/database_builder.h"
#include "store/meta/database_file.h"
#include "store/tree/rows.h"

namespace dictfs::store {
namespace {

// Writes the bytes that a journal of format 1 holds into the segments that still need them.
void apply_patches(const SegmentTarget& target, Metadata& metadata,
                   std::span<const SegmentPatch> patches) {
  std::map<SegmentId, std::unique_ptr<File>> files;
  for (const auto& [at, bytes] : patches) {
    const auto info = MetadataReader(metadata).find<SegmentInfo>(SegmentInfo::key(at.segment));
    if (!info || at.offset >= info->length_bytes) continue;
    auto& file = files[at.segment];
    if (!file) file = target.segments.open({at.segment});
    file->write(at.offset, ByteView(bytes).first(
                               std::min<uint64_t>(bytes.size(), info->length_bytes - at.offset)));
  }
  for (const auto& [segment, file] : files) file->sync();
  if (!files.empty()) target.segments.sync();
}

// Nothing if the row is damaged.
std::optional<Bytes> try_to_get(Metadata& metadata, const Key& key) {
  try {
    MetadataReader reader(metadata);
    const auto value = reader.get(key);
    return value ? std::optional(copy_of(*value)) : std::nullopt;
  } catch (const Error& error) {
    if (!is_damage(error)) throw;
    return std::nullopt;
  }
}

// Format 1 has two copies of each, and one may be damaged.
void add_dictionary_bodies(Metadata& metadata, FunctionRef<void(const Row&)> add) {
  std::vector<DictionaryId> ids;
  scan_in_steps(metadata, KeyRange::prefix(Table::dictionaries), [&](auto&, const Row& row) {
    if (DictionaryInfo::decode(row.value).parts.empty())
      ids.push_back(static_cast<DictionaryId>(row.key.parts[0]));
  });
  for (const DictionaryId id : ids) {
    auto body = try_to_get(metadata, DictionaryInfo::body_key(id));
    if (!body) body = try_to_get(metadata, DictionaryInfo::body_key(id, 1));
    if (!body) throw MetadataReader::missing_row(DictionaryInfo::body_key(id));
    add({DictionaryInfo::body_key(id), *body});
  }
}

void add_converted(MetadataReader& reader, const Row& row, FunctionRef<void(const Row&)> add) {
  if (row.key == Superblock::key()) {
    Superblock superblock = reader.superblock();
    if (superblock.sealed_below == SegmentId::none) {
      superblock.sealed_below = superblock.next_segment;
      // Format 1 leaves history under the numbers of deleted snapshots.
      superblock.sweep_pending =
          superblock.sweep_pending || reader.seek(KeyRange::prefix(Table::history));
    }
    add({row.key, superblock.encode()});
  } else if (row.key.table == Table::snapshots) {
    SnapshotInfo info = SnapshotInfo::decode(row.value);
    if (info.uuid.is_nil())
      info.uuid = SnapshotInfo::derive_uuid(reader.superblock().store_id, row.key, row.value);
    add({row.key, info.encode()});
  } else {
    add(row);
  }
}

}  // namespace

void write_metadata(Directory& directory, const SegmentTarget& target, Stamp stamp,
                    const RowSource& rows, const std::function<void()>& before_switch) {
  const std::vector<SegmentId> old_segments = target.segments.list(SegmentKind::metadata);
  DatabaseBuilder builder(directory);
  MetadataLog log = MetadataLog::start_anew(target);
  try {
    rows([&](const Row& row) {
      if (row.key == Stamp::key() || row.key.table == Table::history_index) return;
      builder.add(row);
      log.add_to_checkpoint(row);
      if (row.key.table != Table::history) return;
      builder.set(history::index_key(row.key), ByteView());
      log.add_to_checkpoint({history::index_key(row.key)});
    });
    log.end_checkpoint();
    log.commit(stamp);
    log.seal();
    builder.finish(stamp);
    const auto fault = find_database_fault(*directory.open(kUnfinishedDatabaseFile, OpenMode::read),
                                           ignore_progress);
    if (fault)
      throw Error::corruption("the new database cannot be read back, so the old one stays: " +
                              *fault);
    before_switch();
  } catch (const Error&) {
    for (const SegmentId id : target.segments.list(SegmentKind::metadata)) {
      if (old_segments.empty() || id > old_segments.back())
        target.segments.remove({id, SegmentKind::metadata});
    }
    throw;
  }
  builder.install();
  log.remove_before(stamp.log.first);
}

void rewrite_store(Directory& directory, const SegmentTarget& target, Metadata& metadata,
                   const Recovered& state, const Format& format, const ProgressCallback& progress,
                   const std::function<void()>& before_switch) {
  if (state.stamp.is_format_1()) directory.remove(kReserveFile);
  apply_patches(target, metadata, state.patches);
  Stamp stamp{.generation = state.stamp.generation + 1};
  const JournalContents& journal = state.journal;
  // The journal's rows are in the new database. Its pages stay where they are.
  stamp.journal = {journal.unused_from, journal.unused_from};
  if (!journal.pages.empty()) stamp.journal = {state.stamp.journal.pages_from, journal.end};

  Progress done{"writing the metadata", 0, 0, Progress::Unit::items};
  const auto rows = [&](FunctionRef<void(const Row&)> add) {
    for (size_t index = 0; index < kTableCount; ++index) {
      const auto table = static_cast<Table>(index);
      if (table == Table::dictionary_bodies) {
        add_dictionary_bodies(metadata, add);
        continue;
      }
      scan_in_steps(metadata, KeyRange::prefix(table), [&](MetadataReader& reader, const Row& row) {
        if (done.done++ % 4096 == 0) progress(done);
        add_converted(reader, row, add);
      });
    }
  };
  write_metadata(directory, target, stamp, rows, [&] {
    if (!journal.pages.empty()) directory.open(kJournalFile, OpenMode::write)->sync();
    before_switch();
    // First, so that an older release never meets the new database.
    if (format.version != kFormatVersion)
      replace_format(directory, {format.store_id, kFormatVersion, format.features});
  });
  if (journal.pages.empty()) {
    const auto file = directory.open(kJournalFile, OpenMode::write);
    file->truncate(0);
    file->sync();
    directory.sync();
  } else {
    const Journal wipes_its_tail(directory, target.reserve, target.health, target.store_id,
                                 stamp.journal, journal);
  }
}

}  // namespace dictfs::store
