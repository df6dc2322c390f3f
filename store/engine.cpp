#include "store/engine.h"

#include <algorithm>
#include <cerrno>

#include "base/log.h"
#include "store/commit/recovery.h"
#include "store/host/layout.h"
#include "store/meta/database_file.h"

namespace dictfs::store {
namespace {

using Access = OpenOptions::Access;

constexpr size_t kMaxWindows = 3;
// The reserve that a closed store keeps: this share of its size, within bounds.
constexpr uint64_t kRestingReserveDivisor = 1000;
constexpr uint64_t kMinRestingReserveBytes = 24 * kKiB;
constexpr uint64_t kMaxRestingReserveBytes = 16 * kMiB;

std::unique_ptr<Directory> open_directory(const std::string& path, const OpenOptions& open) {
  auto directory = open_host_directory(path);
  if (open.wrap_directory) directory = open.wrap_directory(std::move(directory));
  return directory;
}

uint64_t store_id_of(Database& database) {
  Database::Lease lease(database);
  const auto superblock = lease.get(Superblock::key());
  if (!superblock) throw MetadataReader::missing_row(Superblock::key());
  return Superblock::decode(*superblock).store_id;
}

}  // namespace

std::unique_ptr<Metadata> Engine::open_metadata() {
  const uint64_t store_id = check_format(*directory);
  const bool writable = access != Access::read_only;
  if (writable) {
    // A process that was killed may have left its last commit or rename visible but not durable.
    if (directory->size_of(kDatabaseFile)) directory->open(kDatabaseFile, OpenMode::read)->sync();
    directory->sync();
  }
  verify_database_file(directory->path_of(kDatabaseFile));
  auto database = std::make_unique<Database>(directory->path_of(kDatabaseFile), writable);
  require_same_store(*directory, store_id, store_id_of(*database));
  journal = read_journal(*directory, store_id, database->stamp().generation);
  if (journal.damage) throw Error::corruption(*journal.damage);
  return std::make_unique<Metadata>(std::move(database), std::move(journal.changes));
}

StoreOptions Engine::layered_options(std::string_view given) const {
  StoreOptions layered;
  layered.apply_all(default_options);
  layered.apply_all(given);
  return layered;
}

Engine::Engine(const std::string& path, const OpenOptions& open)
    : access(open.access),
      lock(lock_existing_store(path, access != Access::read_only)),
      directory(open_directory(path, open)),
      health(access == Access::read_only),
      reserve(*directory),
      metadata(open_metadata()),
      default_options(as_text(MetadataReader(*metadata)
                                  .get(Key(Table::settings, Setting::default_options))
                                  .value_or(ByteView()))),
      options(layered_options(open.options)),
      thread_count(open.threads ? options.threads : 0),
      log(*directory, reserve, health,
          health.writable() ? recover_segments(*directory, reserve, *metadata, journal)
                            : Position(),
          open.segment_bytes),
      segments(*directory, health.writable() ? std::vector<SegmentPatch>() : journal.patches),
      dictionaries(*metadata, options.compressor, options.cache_bytes / 4 * 3),
      target{*metadata, [this](const auto& dropped) { dictionaries.on_dropped(dropped); }},
      loader(metadata->store_id(), segments, dictionaries),
      block_map(*metadata, buffer),
      reader(*metadata, buffer, block_map, loader, thread_count, options.cache_bytes / 4),
      workers(thread_count),
      window_writer(target, buffer, dictionaries, log, loader, workers, options),
      // Several windows, so that one is planned while others are encoded. But with dedup, two could
      // each store a page that the other has too.
      flusher(buffer, window_writer, workers, health, open.window_bytes / kPageBytes,
              options.dedup || thread_count < 2 ? 1 : kMaxWindows),
      budget(reserve, health, *metadata, buffer),
      parts{*directory, health, reserve, budget, target, buffer, flusher, log},
      committer(parts, journal.tail,
                {[this] { caretaker.request_checkpoint(); },
                 [this] { compactor.run(Compactor::Effort::starved, ignore_progress); }}),
      editor(*metadata, buffer, block_map, reader, flusher, committer),
      snapshots(target, committer, health),
      compactor(parts, committer, segments, dictionaries),
      recompressor(parts, committer, segments, loader, dictionaries, workers, options),
      dictionary_admin(*metadata, committer, dictionaries, loader, recompressor, options),
      caretaker(parts, committer, compactor, options.commit_interval) {
  journal.patches.clear();
  snapshots.finish_pending();
  if (access == Access::read_only) return;
  committer.relax();
  erase_orphans();
  if (open.threads) caretaker.start();
}

Engine::~Engine() {
  caretaker.stop();
  workers.join();
}

void Engine::close() {
  if (access == Access::read_only) return;
  caretaker.stop();
  health.require_sound();
  erase_orphans();
  caretaker.finish();
  const uint64_t size = stored_bytes();
  const uint64_t resting = size < kMiB
                               ? 0
                               : std::clamp(size / kRestingReserveDivisor, kMinRestingReserveBytes,
                                            kMaxRestingReserveBytes);
  reserve.leave_behind(resting / kPageBytes * kPageBytes);
}

uint64_t Engine::stored_bytes() const {
  return MetadataReader(*metadata).superblock().segment_bytes + metadata->database_bytes();
}

void Engine::erase_orphans() {
  std::vector<InodeId> orphans;
  scan_in_steps(*metadata, KeyRange::prefix(Table::orphans),
                [&](auto&, const Row& row) { orphans.push_back(InodeId{row.key.parts[0]}); });
  for (const InodeId orphan : orphans) {
    try {
      editor.erase(orphan);
    } catch (const Error& error) {
      if (error.kind() != Error::Kind::corruption) throw;
      log_error("cannot free deleted inode {}: {}; run \"dictfs fsck\"", number(orphan),
                error.what());
    }
  }
}

}  // namespace dictfs::store
