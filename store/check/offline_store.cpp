#include "store/check/offline_store.h"

#include <sys/stat.h>

#include <algorithm>
#include <cerrno>
#include <cstdlib>
#include <filesystem>

#include "store/check/inspection.h"
#include "store/check/salvage.h"
#include "store/commit/recovery.h"
#include "store/common/options.h"
#include "store/host/layout.h"
#include "store/meta/database_file.h"

namespace dictfs::store {
namespace {

using Kind = Problem::Kind;

// Holds a salvaged database until it is open, after which it needs no name.
class ScratchFolder {
 public:
  // A repair keeps to the store, since at boot there may be no other place to write.
  explicit ScratchFolder(const std::optional<std::string>& store) {
    std::error_code ignored;
    if (store) {
      path_ = *store + "/salvage";
      std::filesystem::remove_all(path_, ignored);  // Left by a repair that was killed.
      if (mkdir(path_.c_str(), 0700) == 0) return;
    } else {
      const auto temporary = std::filesystem::temp_directory_path(ignored);
      path_ = (temporary.empty() ? "/tmp" : temporary) / "dictfs-salvage-XXXXXX";
      if (mkdtemp(path_.data()) != nullptr) return;
    }
    throw Error::io(errno, "cannot make " + path_);
  }
  ScratchFolder(const ScratchFolder&) = delete;
  ScratchFolder& operator=(const ScratchFolder&) = delete;
  ~ScratchFolder() {
    std::error_code ignored;
    std::filesystem::remove_all(path_, ignored);
  }

  const std::string& path() const { return path_; }

 private:
  std::string path_;
};

Error hopeless(std::string_view cause) {
  return Error::corruption(
      fmt::format("no usable metadata is left, as {}; fsck cannot mend that, and nothing was "
                  "changed; restore the store from a backup",
                  cause));
}

std::optional<Superblock> superblock_in(std::optional<ByteView> value) {
  try {
    return value ? std::optional(Superblock::decode(*value)) : std::nullopt;
  } catch (const Error&) {
    return std::nullopt;
  }
}

std::string describe_loss(const Salvage& salvage) {
  if (salvage.may_be_stale) {
    return "rows of the metadata are lost, and others may be out of date: any file may be missing "
           "or in an earlier state";
  }
  if (salvage.is_complete) {
    return "the last commit may be lost: the store goes back to the newest that is whole";
  }
  return "rows of the metadata are lost; besides what is named here, snapshots may be gone or show "
         "later states of files, and the default options may be gone";
}

}  // namespace

OfflineStore::OfflineStore(const std::string& path, Access access, const ProgressCallback& progress)
    : access_(access),
      progress_(progress),
      lock_(lock_existing_store(path, access == Access::repair)),
      directory_(open_host_directory(path)) {
  const std::optional<uint64_t> format_id = read_format();
  std::unique_ptr<Database> database = open_database();
  const auto stored = superblock_in(Database::Lease(*database).get(Superblock::key()));
  if (!stored && !format_id) throw hopeless("the superblock and the format file are both lost");
  if (stored && format_id) require_same_store(*directory_, *format_id, stored->store_id);
  const uint64_t store_id = stored ? stored->store_id : format_id.value_or(0);
  open_journal(store_id, database->stamp().generation);

  const auto journaled = journal_.changes.find(Superblock::key());
  if (!(journaled == journal_.changes.end() ? stored : superblock_in(journaled->second))) {
    report_.problems.push_back({Kind::row, "the superblock is missing"});
    journal_.changes[Superblock::key()] = Superblock{.store_id = store_id}.encode();
  }
  metadata_.emplace(std::move(database), std::move(journal_.changes));
  segments_.emplace(*directory_, journal_.patches);
}

std::optional<uint64_t> OfflineStore::read_format() {
  try {
    return check_format(*directory_);
  } catch (const Error& error) {
    if (!is_damage(error)) throw;
    report_.problems.push_back({Kind::format, error.what()});
    format_is_damaged_ = true;
    return std::nullopt;
  }
}

std::unique_ptr<Database> OfflineStore::open_database() {
  if (!directory_->size_of(kDatabaseFile))
    throw hopeless(fmt::format("{} is missing", kDatabaseFile));
  const auto file = directory_->open(kDatabaseFile, OpenMode::read);
  if (const auto fault = find_database_fault(*file, progress_)) return salvage(*file, *fault);
  return std::make_unique<Database>(directory_->path_of(kDatabaseFile), false);
}

std::unique_ptr<Database> OfflineStore::salvage(File& file, const std::string& fault) {
  const ScratchFolder scratch(access_ == Access::repair ? std::optional(directory_->path())
                                                        : std::nullopt);
  const auto folder = open_host_directory(scratch.path());
  DatabaseBuilder builder(*folder);
  bool has_files = false;
  const auto add = [&](const Row& row) {
    builder.add(row);
    has_files = has_files || std::ranges::count(kTreeTables, row.key.table) > 0;
  };
  const Salvage salvage = salvage_database(file, add, progress_);
  if (!has_files) throw hopeless(fmt::format("{} holds no sound row of any file", kDatabaseFile));
  builder.finish(salvage.generation);
  builder.install();

  report_.problems.push_back({Kind::database, fault});
  fits_previous_journal_ = salvage.fits_previous_journal;
  rows_are_lost_ = !salvage.is_complete || salvage.is_older;
  if (rows_are_lost_) report_.problems.push_back({Kind::database, describe_loss(salvage), true});
  return std::make_unique<Database>(folder->path_of(kDatabaseFile), false);
}

void OfflineStore::open_journal(uint64_t store_id, uint64_t generation) {
  try {
    journal_ = read_journal(*directory_, store_id, generation);
    if (fits_previous_journal_ && journal_.tail.frame_count == 0 && !journal_.damage) {
      journal_ = read_journal(*directory_, store_id, generation - 1);
    }
  } catch (const Error& error) {
    if (!is_damage(error)) throw;
    journal_ = {
        .tail = {store_id, generation},
        .damage = "the journal is unreadable, so the changes of the last few seconds are lost"};
  }
  if (!directory_->size_of(kJournalFile)) {
    journal_.damage =
        "the journal is missing; if the store was not closed cleanly, the changes of its last few "
        "seconds are lost";
  }
  if (journal_.damage) report_.problems.push_back({Kind::journal, *journal_.damage, true});
}

void OfflineStore::inspect() {
  WorkerPool workers(StoreOptions::default_threads());
  Transaction rows(*metadata_);
  check::Inspection inspection{rows, *directory_, *segments_, workers, progress_, report_};
  check::inspect(inspection);
  rows.put(Superblock::key(), rows.superblock().encode());
  rows.commit();
}

std::optional<std::string> OfflineStore::write_back() {
  DICTFS_ASSERT(access_ == Access::repair);
  DatabaseBuilder builder(*directory_);
  Progress progress{"writing the metadata", 0, report_.checked.rows, Progress::Unit::items};
  for (size_t table = 0; table < kTableCount; ++table) {
    scan_in_steps(*metadata_, KeyRange::prefix(static_cast<Table>(table)),
                  [&](auto&, const Row& row) {
                    if (progress.done++ % 4096 == 0) progress_(progress);
                    builder.add(row);
                  });
  }
  // The next generation, for which the journal's frames mean nothing.
  builder.finish(journal_.tail.generation + 1);
  Reserve reserve(*directory_);
  replay_patches(*directory_, reserve, *metadata_, journal_.patches);
  auto kept = rows_are_lost_ ? std::optional(keep_damaged_database()) : std::nullopt;

  const auto empty_journal = [&] {
    const auto journal = directory_->open(kJournalFile, OpenMode::write);
    journal->truncate(0);
    journal->sync();
  };
  // Frames that were of no use may be of that next generation.
  if (journal_.tail.frame_count == 0) empty_journal();
  directory_->sync();
  builder.install();
  empty_journal();
  if (format_is_damaged_) rewrite_format(*directory_, metadata_->store_id());
  return kept;
}

std::string OfflineStore::keep_damaged_database() {
  std::string name = kDamagedDatabaseFile;
  for (size_t suffix = 2; directory_->size_of(name); ++suffix) {
    name = fmt::format("{}.{}", kDamagedDatabaseFile, suffix);
  }
  const std::string from = directory_->path_of(kDatabaseFile);
  std::error_code failure;
  std::filesystem::create_hard_link(from, directory_->path_of(name), failure);
  if (failure) std::filesystem::copy_file(from, directory_->path_of(name), failure);
  if (failure) throw Error::io(failure.value(), "cannot keep " + from);
  directory_->open(name, OpenMode::read)->sync();
  return name;
}

}  // namespace dictfs::store
