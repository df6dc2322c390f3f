#include "store/check/offline_store.h"

#include <sys/stat.h>

#include <algorithm>
#include <cerrno>
#include <cstdlib>
#include <filesystem>

#include "store/check/inspection.h"
#include "store/check/rebuild.h"
#include "store/check/salvage.h"
#include "store/commit/rewrite.h"
#include "store/common/operations.h"
#include "store/common/options.h"
#include "store/host/image_path.h"
#include "store/host/layout.h"
#include "store/image/image_directory.h"
#include "store/meta/database_builder.h"
#include "store/meta/database_file.h"
#include "store/remote/tier.h"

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
      directory_(open_store_directory(path)),
      reserve_(*directory_, 0),
      segment_store_(remote::open_segments(*directory_, reserve_, false)) {
  lmdb::require_known_version();
  read_format_file();
  std::unique_ptr<Database> database = open_database();
  const auto stored = superblock_in(Database::Lease(*database).get(Superblock::key()));
  if (!stored && format_.version == 0)
    throw hopeless("the superblock and the format file are both lost");
  if (stored && format_.version != 0)
    require_same_store(*directory_, format_.store_id, stored->store_id);
  if (stored) format_.store_id = stored->store_id;
  if (!is_rebuilt_ &&
      is_outdated(*segment_store_, {format_.store_id, format_.version == 1 ? 1 : kFormatVersion},
                  database->stamp())) {
    const std::string fault = fmt::format("{} is older than the metadata log", kDatabaseFile);
    if (auto rebuilt = rebuild(fault, 0)) {
      database = std::move(rebuilt);
    } else {
      rows_are_lost_ = true;
      report_.problems.push_back(
          {Kind::database, fault + ", which is damaged: the store goes back to an earlier state",
           true});
    }
  }
  recover_state(database->stamp());

  const auto newer = state_.rows.find(Superblock::key());
  if (!(newer == state_.rows.end() ? stored : superblock_in(newer->second))) {
    report_.problems.push_back({Kind::row, "the superblock is missing"});
    state_.rows[Superblock::key()] = Superblock{.store_id = format_.store_id}.encode();
  }
  metadata_.emplace(std::move(database), std::move(state_.rows));
  segments_.emplace(*segment_store_, state_.patches);
  for (const auto& [place, page] : state_.journal.pages)
    buffer_.put({place.inode, place.index, page.bytes});
}

void OfflineStore::read_format_file() {
  try {
    format_ = read_format(*directory_);
  } catch (const Error& error) {
    if (!is_damage(error)) throw;
    report_.problems.push_back({Kind::format, error.what()});
    format_.store_id = store_id_in_log(*segment_store_).value_or(0);
  }
}

std::unique_ptr<Database> OfflineStore::open_database() {
  if (!directory_->size_of(kDatabaseFile)) {
    const std::string fault = fmt::format("{} is missing", kDatabaseFile);
    if (auto rebuilt = rebuild(fault, 0)) return rebuilt;
    throw hopeless(fault);
  }
  const auto file = directory_->open(kDatabaseFile, OpenMode::read);
  const auto fault = find_database_fault(*file, progress_);
  if (!fault) return std::make_unique<Database>(*directory_, false);
  if (auto rebuilt = rebuild(*fault, newest_generation(*file))) return rebuilt;
  return salvage(*file, *fault);
}

// Null unless the log is whole, and no older than the database is known to be.
std::unique_ptr<Database> OfflineStore::rebuild(const std::string& fault,
                                                uint64_t least_generation) {
  // A conversion that was cut off may have left a log that the store has since moved on from.
  if (format_.version == 1) return nullptr;
  const ScratchFolder scratch(access_ == Access::repair ? std::optional(directory_->path())
                                                        : std::nullopt);
  const auto folder = open_host_directory(scratch.path());
  try {
    const auto last = find_last_commit(*segment_store_, format_.store_id);
    if (!last || last->generation < least_generation) return nullptr;
    rebuild_database(*segment_store_, format_.store_id, *last, *folder, progress_);
  } catch (const Error& error) {
    if (error.kind() != Error::Kind::corruption) throw;
    return nullptr;
  }
  report_.problems.push_back({Kind::database, fault + "; the metadata log has all that it held"});
  is_rebuilt_ = true;
  return std::make_unique<Database>(*folder, false);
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
  Stamp stamp = salvage.stamp.value_or(Stamp());
  if (stamp.is_format_1()) stamp.generation = salvage.generation;
  builder.finish(stamp);
  builder.install();

  report_.problems.push_back({Kind::database, fault});
  fits_previous_journal_ = salvage.fits_previous_journal && stamp.is_format_1();
  rows_are_lost_ = !salvage.is_complete || salvage.is_older;
  if (rows_are_lost_) report_.problems.push_back({Kind::database, describe_loss(salvage), true});
  return std::make_unique<Database>(*folder, false);
}

void OfflineStore::recover_state(const Stamp& stamp) {
  try {
    state_ = recover(*directory_, *segment_store_, format_.store_id, stamp);
    if (fits_previous_journal_ && state_.rows.empty() && !state_.journal.damage) {
      state_ = recover(*directory_, *segment_store_, format_.store_id, {stamp.generation - 1});
      state_.stamp = stamp;
    }
  } catch (const Error& error) {
    if (!is_damage(error)) throw;
    state_ = {stamp};
    state_.journal.unused_from =
        stamp.journal.rows_from + directory_->size_of(kJournalFile).value_or(0) / 8 * 16;
    state_.journal.damage =
        "the journal is unreadable, so the changes of the last few seconds are lost";
  }
  if (!directory_->size_of(kJournalFile) && !state_.journal.damage) {
    state_.journal.damage =
        "the journal is missing; if the store was not closed cleanly, the changes of its last few "
        "seconds are lost";
  }
  if (state_.journal.damage)
    report_.problems.push_back({Kind::journal, *state_.journal.damage, true});
}

void OfflineStore::inspect() {
  if (!state_.stamp.is_format_1() && !is_image(directory_->path())) {
    if (const auto fault =
            find_log_fault(*segment_store_, format_.store_id, state_.stamp.log, progress_)) {
      report_.problems.push_back({Kind::segment, *fault + "; the log can be written anew"});
    }
  }
  WorkerPool workers(StoreOptions::default_threads());
  Transaction rows(*metadata_);
  check::Inspection inspection{rows,    directory_->path(), *segments_, workers,
                               buffer_, state_.stamp,       progress_,  report_};
  check::inspect(inspection);
  mended_segments_ = std::move(inspection.mended_segments);
  rows.put(Superblock::key(), rows.superblock().encode());
  rows.commit();
}

std::optional<std::string> OfflineStore::write_back() {
  DICTFS_ASSERT(access_ == Access::repair);
  Health health(false, *directory_);
  const SegmentTarget target{*segment_store_, reserve_, health, format_.store_id,
                             OpenOptions().segment_bytes};
  std::optional<std::string> kept;
  rewrite_store(*directory_, target, *metadata_, state_, format_, progress_, [&] {
    for (const SegmentId id : mended_segments_) {
      const auto image = examine_segment(*segment_store_, format_.store_id, {id});
      if (image && image->state == SegmentImage::State::mended) heal_segment(target, {id}, *image);
    }
    if (rows_are_lost_) kept = keep_damaged_database();
  });
  if (is_rebuilt_) health.note_healed(0);
  health.change_record([](HealthRecord& record) { record.settled_errors = record.errors.total(); });
  health.save_record();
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
