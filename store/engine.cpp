#include "store/engine.h"

#include <algorithm>
#include <cerrno>

#include "base/log.h"
#include "store/commit/rewrite.h"
#include "store/host/image_path.h"
#include "store/host/layout.h"
#include "store/image/image_directory.h"
#include "store/meta/database_file.h"
#include "store/remote/replicator.h"
#include "store/segments/seal.h"

namespace dictfs::store {
namespace {

using Access = OpenOptions::Access;

constexpr size_t kMaxWindows = 3;
// On a small disk, segments and windows are no larger than these shares of it, as the reserve and
// the journal have to hold them.
constexpr uint64_t kSegmentsPerHost = 32;
constexpr uint64_t kWindowsPerHost = 128;
constexpr uint64_t kLeastHostBytes = 32 * kMiB;
// The journal's room in a closed store: this share of its size, within a bound.
constexpr uint64_t kRestingJournalDivisor = 1000;
constexpr uint64_t kMaxRestingJournalBytes = 4 * kMiB;
// A crash leaves fewer segments than this without a name in the metadata.
constexpr uint64_t kMaxUnnamedSegments = 64;

std::unique_ptr<Directory> open_directory(const std::string& path, const OpenOptions& open) {
  auto directory = open_store_directory(path);
  if (open.wrap_directory) directory = open.wrap_directory(std::move(directory));
  return directory;
}

// The directory of an image lists only the image itself.
uint64_t bytes_on_disk(Directory& image) {
  return divide_up(image.size_of(image.list().front()).value_or(0), kPageBytes) * kPageBytes;
}

uint64_t fitted_to_host(uint64_t bytes, uint64_t per_host, Directory& directory) {
  const uint64_t total = directory.space().total_bytes;
  return total == 0 ? bytes : std::min(bytes, std::max(total, kLeastHostBytes) / per_host);
}

// The spares that compaction has left must not keep a store above its cap.
bool is_too_large(SizeCap& cap, Reserve& reserve) {
  const auto require_room = [&] {
    if (cap.is_exceeded()) throw full_disk_error();
  };
  return cap.is_exceeded() && !fits([&] { reserve.spend_on(Purpose::growth, require_room); });
}

uint64_t store_id_of(Database& database) {
  Database::Lease lease(database);
  const auto superblock = lease.get(Superblock::key());
  if (!superblock) throw MetadataReader::missing_row(Superblock::key());
  return Superblock::decode(*superblock).store_id;
}

StoreOptions layered_options(std::string_view saved, std::string_view given) {
  StoreOptions options;
  options.apply_all(saved);
  options.apply_all(given);
  return options;
}

}  // namespace

std::unique_ptr<Metadata> Engine::read_metadata() {
  verify_database_file(*directory);
  // A database of format 1 is never opened for writing.
  auto database = std::make_unique<Database>(*directory, false);
  require_same_store(*directory, format.store_id, store_id_of(*database));
  if (is_outdated(*segment_store, format, database->stamp())) {
    throw lmdb::damage(directory->path_of(kDatabaseFile), "is older than the metadata log");
  }
  recovered = recover(*directory, *segment_store, format.store_id, database->stamp());
  if (recovered.journal.damage)
    throw Error::corruption(*recovered.journal.damage + "; run \"dictfs fsck\"");
  if (health.writable() && !recovered.stamp.is_format_1()) {
    database.reset();
    database = std::make_unique<Database>(*directory, true);
  }
  return std::make_unique<Metadata>(std::move(database), std::move(recovered.rows));
}

std::unique_ptr<Metadata> Engine::open_metadata() {
  if (!health.writable()) return read_metadata();
  // A process that was killed may have left its last commit or rename visible but not durable.
  if (directory->size_of(kDatabaseFile)) directory->open(kDatabaseFile, OpenMode::read)->sync();
  directory->sync();
  std::unique_ptr<Metadata> found = read_metadata();
  const bool converts = recovered.stamp.is_format_1();
  if (!converts && !recovered.log_is_short) return found;
  if (!converts)
    log_warning("part of the metadata log is missing; writing it anew from the database");
  try {
    rewrite_store(*directory, segment_target, *found, recovered, format, ignore_progress);
  } catch (const Error& error) {
    throw error.within(
        converts
            ? "cannot convert the store to format 2 (it is unchanged, and opens with \"-o ro\")"
            : "cannot write the metadata log");
  }
  if (converts)
    log_info("converted {} from format 1 to format 2, which older releases cannot open",
             directory->path());
  found.reset();
  format = read_format(*directory);
  return read_metadata();
}

DictionaryDirectory::SecondCopy Engine::second_copy() {
  if (recovered.stamp.is_format_1()) return {};
  return [this](DictionaryId id) {
    health.change_record([](HealthRecord& record) { ++record.errors.metadata; });
    return committer.find_in_log(DictionaryInfo::body_key(id));
  };
}

// Returns the number of workers.
size_t Engine::fit_to_options(const OpenOptions& open) {
  uint64_t& segment_bytes = segment_target.segment_bytes;
  uint64_t largest_bytes = 0;
  if (const uint64_t cap = options.max_size_bytes) {
    segment_bytes = std::min(segment_bytes, std::max(cap, kLeastHostBytes) / kSegmentsPerHost);
    // The reserve must also serve segments from before the cap.
    scan_in_steps(*metadata, KeyRange::prefix(Table::segments), [&](auto&, const Row& row) {
      largest_bytes = std::max(largest_bytes, SegmentInfo::decode(row.value).live_bytes);
    });
  }
  segment_bytes = remote::fit_segment_bytes(*segment_store, segment_bytes);
  reserve.fit_to(sealed_bytes(std::clamp(largest_bytes, segment_bytes, open.segment_bytes),
                              std::max(options.parity_percent.get(), 1U)));
  apply_size_cap();
  return open.threads ? options.threads : 0;
}

std::string Engine::saved_options() const {
  MetadataReader rows(*metadata);
  return std::string(as_text(rows.get(default_options_key()).value_or(ByteView())));
}

void Engine::apply_size_cap() {
  size_cap.set(options.max_size_bytes, reserve.goal_for(metadata->segment_bytes()));
}

Engine::Engine(const std::string& path, const OpenOptions& open)
    : access(open.access),
      lock(lock_existing_store(path, access != Access::read_only)),
      directory(size_cap.wrap(open_directory(path, open))),
      image_bytes(is_image(path) ? std::optional(bytes_on_disk(*directory)) : std::nullopt),
      format(read_format(*directory)),
      health(access == Access::read_only, *directory),
      reserve(*directory, 0),
      segment_store(remote::open_segments(*directory, reserve, health.writable())),
      segment_target{*segment_store, reserve, health, format.store_id,
                     fitted_to_host(open.segment_bytes, kSegmentsPerHost, *directory)},
      metadata(open_metadata()),
      default_options(saved_options()),
      options(layered_options(default_options, open.options)),
      thread_count(fit_to_options(open)),
      journal(*directory, reserve, health, format.store_id, recovered.stamp.journal,
              recovered.journal),
      syncer(*metadata, buffer, journal, health, recovered.stamp.journal),
      committer(*directory, segment_target, *metadata, syncer, recovered.stamp),
      target{*metadata, [this](const auto& dropped) { dictionaries.on_dropped(dropped); },
             [this](InodeId id, ChunkIndex index, int64_t pages) {
               block_map.on_chunk_changed(id, index, pages);
             }},
      admission({*directory, health, reserve, journal, syncer, committer, target},
                {[this] { maintenance.request_commit(); },
                 [this] { return flusher.is_backed_up(); }, [this] { maintenance.reclaim_space(); },
                 [this] { return is_too_large(size_cap, reserve); }}),
      log(segment_target, SegmentKind::data,
          {MetadataReader(*metadata).superblock().next_segment, 0}),
      segments(*segment_store, recovered.patches),
      dictionaries(*metadata, options.compressor, options.cache_bytes / 4 * 3, second_copy()),
      loader(format.store_id, segments, dictionaries),
      block_map(*metadata, buffer),
      reader(*metadata, buffer, block_map, loader, thread_count, options.cache_bytes / 4),
      workers(thread_count),
      similar(*metadata, loader, workers),
      encoder(*metadata, dictionaries, loader, similar, workers, options),
      window_writer({*metadata, buffer, owed, admission, dictionaries, log, encoder, workers}),
      // Several windows, so that one is planned while others are encoded. But with dedup, two could
      // each store a page that the other has too.
      flusher(*metadata, buffer, window_writer, workers, health,
              {fitted_to_host(open.window_bytes, kWindowsPerHost, *directory) / kPageBytes,
               options.dedup || thread_count < 2 ? 1 : kMaxWindows}),
      throttle(*metadata, buffer, flusher, health),
      editor(*metadata, buffer, block_map, reader, flusher, throttle, admission, syncer),
      parts{segment_target, target,  *metadata, health,       buffer, committer,
            admission,      log,     segments,  dictionaries, loader, similar,
            encoder,        flusher, workers,   options},
      snapshots(parts, owed),
      compactor(parts),
      recompressor(parts),
      dictionary_admin(parts, recompressor),
      maintenance(parts, compactor, recompressor, snapshots) {
  workers.lower_priority();
  restore_pages();
  replicator = remote::make_replicator(parts, *directory);
  if (health.writable()) {
    reserve.adopt_files();
    remove_unnamed_files();
    admission.relax();
  }
  snapshots.recover();
  if (!health.writable()) return;
  erase_orphans();
  if (open.threads && replicator) replicator->start();
  if (open.threads) maintenance.start();
}

void Engine::restore_pages() {
  JournaledPages pages = std::move(recovered.journal.pages);
  recovered = {recovered.stamp};
  Transaction rows(*metadata);
  const std::vector<PagePlace> strays = find_stray_pages(rows, pages);
  for (auto& [place, page] : pages)
    buffer.restore({place.inode, place.index, std::move(page.bytes)}, page.position);
  for (const auto& [inode, index] : strays) buffer.erase(inode, index, advance(index));
}

// What a crash can leave that the metadata does not name. Nothing here depends on the store's size.
void Engine::remove_unnamed_files() {
  for (const char* name : {kUnfinishedDatabaseFile, kNextFormatFile}) {
    if (directory->size_of(name)) directory->remove(name);
  }
  SegmentId id = log.head().segment;
  for (uint64_t misses = 0; misses < kMaxUnnamedSegments; id = advance(id)) {
    const bool exists = segment_store->size_of({id}).has_value();
    if (exists) segment_store->remove({id});
    misses = exists ? 0 : misses + 1;
  }
}

Engine::~Engine() {
  maintenance.stop();
  replicator.reset();
  flusher.stop();
  workers.join();
  if (health.failure()) health.save_record();
}

void Engine::close() {
  if (access == Access::read_only) return;
  maintenance.stop();
  if (replicator) replicator->stop();
  health.require_sound();
  erase_orphans();
  maintenance.finish();
  if (replicator) replicator->finish();
  health.save_record();
  fits([&] { reserve.close(); });
  // On a full disk the store keeps what it has, for the deletions that the next mount is for.
  const uint64_t resting =
      std::min(stored_bytes() / kRestingJournalDivisor, kMaxRestingJournalBytes);
  fits(
      [&] { journal.trim([&] { return reserve.is_tight() ? admission.base_bytes() : resting; }); });
}

uint64_t Engine::stored_bytes() const {
  if (image_bytes) return *image_bytes;
  // The least parity is a little over 1%.
  const uint64_t parity_permille = options.parity_percent == 1 ? 12 : options.parity_percent * 10;
  const uint64_t content = metadata->segment_bytes();
  return content + content / 1000 * parity_permille + metadata->database_bytes() +
         committer.log_bytes();
}

void Engine::erase_orphans() {
  std::vector<InodeId> orphans;
  scan_in_steps(*metadata, KeyRange::prefix(Table::orphans),
                [&](auto&, const Row& row) { orphans.push_back(InodeId{row.key.parts[0]}); });
  for (const InodeId orphan : orphans) {
    try {
      editor.erase(orphan);
    } catch (const Error& error) {
      if (error.is_out_of_space() && health.writable()) return;
      if (error.kind() != Error::Kind::corruption) throw;
      log_error("cannot free deleted inode {}: {}; run \"dictfs fsck\"", number(orphan),
                error.what());
    }
  }
}

}  // namespace dictfs::store
