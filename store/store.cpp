#include "store/store.h"

#include <algorithm>
#include <cerrno>

#include "base/log.h"
#include "store/check/database_file.h"
#include "store/commit/recovery.h"
#include "store/host/layout.h"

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

std::unique_ptr<Metadata> Store::open_metadata() {
  const uint64_t store_id = check_format(*directory_);
  const bool writable = access_ != Access::read_only;
  if (writable) {
    // A process that was killed may have left its last commit or rename visible but not durable.
    if (directory_->size_of(kDatabaseFile)) directory_->open(kDatabaseFile, OpenMode::read)->sync();
    directory_->sync();
  }
  verify_database_file(directory_->path_of(kDatabaseFile));
  auto database = std::make_unique<Database>(directory_->path_of(kDatabaseFile), writable);
  require_same_store(*directory_, store_id, store_id_of(*database));
  journal_ = read_journal(*directory_, store_id, database->stamp().generation);
  if (journal_.damage) throw Error::corruption(*journal_.damage);
  return std::make_unique<Metadata>(std::move(database), std::move(journal_.changes));
}

StoreOptions Store::layered_options(std::string_view given) {
  StoreOptions options;
  options.apply_all(default_options_);
  options.apply_all(given);
  return options;
}

Store::Store(const std::string& path, const OpenOptions& open)
    : access_(open.access),
      lock_(lock_existing_store(path, access_ != Access::read_only)),
      directory_(open_directory(path, open)),
      health_(access_ == Access::read_only),
      reserve_(*directory_),
      metadata_(open_metadata()),
      default_options_(as_text(MetadataReader(*metadata_)
                                   .get(Key(Table::settings, Setting::default_options))
                                   .value_or(ByteView()))),
      options_(layered_options(open.options)),
      thread_count_(open.threads ? options_.threads : 0),
      log_(*directory_, reserve_, health_,
           health_.writable() ? recover_segments(*directory_, reserve_, *metadata_, journal_)
                              : Position(),
           open.segment_bytes),
      segments_(*directory_, health_.writable() ? std::vector<SegmentPatch>() : journal_.patches),
      dictionaries_(*metadata_, options_.compressor, options_.cache_bytes / 4 * 3),
      target_{*metadata_, [this](const auto& dropped) { dictionaries_.on_dropped(dropped); }},
      loader_(metadata_->store_id(), segments_, dictionaries_),
      block_map_(*metadata_, buffer_),
      reader_(*metadata_, buffer_, block_map_, loader_, thread_count_, options_.cache_bytes / 4),
      workers_(thread_count_),
      window_writer_(target_, buffer_, dictionaries_, log_, loader_, workers_, options_),
      // Several windows, so that one is planned while others are encoded. But with dedup, two could
      // each store a page that the other has too.
      flusher_(buffer_, window_writer_, workers_, health_, open.window_bytes / kPageBytes,
               options_.dedup || thread_count_ < 2 ? 1 : kMaxWindows),
      budget_(reserve_, health_, *metadata_, buffer_),
      parts_{*directory_, health_, reserve_, budget_, target_, buffer_, flusher_, log_},
      committer_(parts_, journal_.tail,
                 {[this] { caretaker_.request_checkpoint(); },
                  [this] { compactor_.run(Compactor::Effort::starved, ignore_progress); }}),
      editor_(*metadata_, buffer_, block_map_, reader_, flusher_, committer_),
      snapshots_(target_, committer_, health_),
      compactor_(parts_, committer_, segments_, dictionaries_),
      recompressor_(parts_, committer_, segments_, loader_, dictionaries_, workers_, options_),
      caretaker_(parts_, committer_, compactor_, options_.commit_interval) {
  journal_.patches.clear();
  snapshots_.finish_pending();
  if (access_ == Access::read_only) return;
  committer_.relax();
  erase_orphans();
  if (open.threads) caretaker_.start();
}

void Store::preload_dictionaries() {
  workers_.post([this] {
    try {
      dictionaries_.compressor();
    } catch (const Error& error) {
      log_warning("{}", error.what());
    }
  });
}

Store::~Store() {
  caretaker_.stop();
  workers_.join();
}

void Store::close() {
  if (access_ == Access::read_only) return;
  caretaker_.stop();
  health_.require_sound();
  erase_orphans();
  caretaker_.finish();
  const uint64_t size = stored_bytes();
  const uint64_t resting = size < kMiB
                               ? 0
                               : std::clamp(size / kRestingReserveDivisor, kMinRestingReserveBytes,
                                            kMaxRestingReserveBytes);
  reserve_.leave_behind(resting / kPageBytes * kPageBytes);
}

uint64_t Store::stored_bytes() {
  return MetadataReader(*metadata_).superblock().segment_bytes + metadata_->database_bytes();
}

void Store::restore_snapshot(std::string_view name) {
  snapshots_.restore(name);
  erase_orphans();
}

void Store::erase_orphans() {
  std::vector<InodeId> orphans;
  scan_in_steps(*metadata_, KeyRange::prefix(Table::orphans),
                [&](auto&, const Row& row) { orphans.push_back(InodeId{row.key.parts[0]}); });
  for (const InodeId orphan : orphans) {
    try {
      editor_.erase(orphan);
    } catch (const Error& error) {
      if (error.kind() != Error::Kind::corruption) throw;
      log_error("cannot free deleted inode {}: {}; run \"dictfs fsck\"", number(orphan),
                error.what());
    }
  }
}

}  // namespace dictfs::store
