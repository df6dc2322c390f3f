#include "store/meta/database.h"

#include "base/log.h"
#include "base/serial.h"
#include "store/common/checksum.h"
#include "store/host/layout.h"

namespace dictfs::store {
namespace {

using Move = lmdb::Transaction::Move;

constexpr size_t kSnapshotCount = 16;
// LMDB keeps a transaction's pages in memory.
constexpr size_t kBuilderCommitBytes = 16 * kMiB;

Key stamp_key() {
  return Key(Table::settings, Setting::stamp);
}

// Returns what the row adds to the digest.
uint32_t put_row(lmdb::Transaction& transaction, const Row& row, bool is_last = false) {
  const KeyBytes key(row.key);
  const uint32_t sum = row_checksum(row.key.table, key.view(), row.value);
  std::array<uint8_t, kChecksumBytes> trailer{};
  put_fixed(trailer, sum);
  transaction.put(row.key.table, key.view(), row.value, trailer, is_last);
  return Stamp::counts(row.key) ? sum : 0;
}

}  // namespace

bool Stamp::counts(const Key& key) {
  return key.table != Table::dictionary_bodies && key != stamp_key();
}

Stamp Stamp::decode(ByteView value) {
  ByteReader in(value);
  const Stamp stamp{in.fixed(8), in.fixed(8)};
  in.expect_end();
  return stamp;
}

Bytes Stamp::encode() const {
  Bytes value;
  ByteWriter out(value);
  out.fixed(generation, 8);
  out.fixed(digest, 8);
  return value;
}

struct Database::Snapshot {
  explicit Snapshot(const lmdb::Environment& environment)
      : path(environment.path()), transaction(environment, false) {}

  std::optional<Row> move(Table table, Move how, ByteView key = {}) {
    resume_at.reset();
    std::optional<lmdb::StoredRow> stored;
    try {
      stored = transaction.move(table, how, key);
    } catch (const Error&) {
      transaction.renew();  // LMDB refuses all further work in a transaction that met damage.
      throw;
    }
    if (!stored) return std::nullopt;
    const auto value = unseal_value(table, stored->key, stored->value);
    if (!value) throw damage(table);
    return Row{decode_key(table, stored->key), *value};
  }

  // Rows that are sound and lie on either side of `from` prove that the search was not misled.
  std::optional<Row> search(const Key& from) {
    const std::optional<Row> row = move(from.table, Move::at_or_after, KeyBytes(from).view());
    if (row && row->key == from) return row;
    const std::optional<Row> before = move(from.table, row ? Move::previous : Move::last);
    if (before && before->key >= from) throw damage(from.table);
    if (before && row) transaction.move(from.table, Move::next);
    return row;
  }

  Error damage(Table table) const {
    return Error::corruption(path + " is damaged in table " + name_of(table));
  }

  const std::string& path;
  std::mutex mutex;
  lmdb::Transaction transaction;
  // A seek to this key is one step of the cursor.
  std::optional<Key> resume_at;
};

Database::Database(const std::string& path, bool writable)
    : environment_(path,
                   writable ? lmdb::Environment::Mode::write : lmdb::Environment::Mode::read) {
  for (size_t i = 0; i < kSnapshotCount; ++i) {
    snapshots_.push_back(std::make_unique<Snapshot>(environment_));
  }
  refresh();
  Lease lease(*this);
  const auto stamp = lease.get(stamp_key());
  if (!stamp) throw Error::corruption(path + " is damaged: it has no commit stamp");
  stamp_ = Stamp::decode(*stamp);
}

Database::~Database() = default;

Database::Lease::Lease(Database& database) {
  // The first free snapshot is the likeliest to have its cursors open and in the cache.
  for (size_t attempt = 0; !lock_; ++attempt) {
    snapshot_ = database.snapshots_[attempt % kSnapshotCount].get();
    lock_ = attempt < kSnapshotCount ? std::unique_lock(snapshot_->mutex, std::try_to_lock)
                                     : std::unique_lock(snapshot_->mutex);
  }
}

std::optional<ByteView> Database::Lease::get(const Key& key) {
  const std::optional<Row> row = snapshot_->search(key);
  if (row && row->key < key) throw snapshot_->damage(key.table);
  if (!row || row->key != key) return std::nullopt;
  return row->value;
}

std::optional<Row> Database::Lease::seek(const Key& from) {
  const std::optional<Row> row = snapshot_->resume_at == from
                                     ? snapshot_->move(from.table, Move::next)
                                     : snapshot_->search(from);
  if (!row) return std::nullopt;
  if (row->key < from) throw snapshot_->damage(from.table);
  snapshot_->resume_at = row->key.successor();
  return row;
}

void Database::commit(const ChangeSet& changes) {
  lmdb::Transaction transaction(environment_, true);
  Stamp stamp{stamp_.generation + 1, stamp_.digest};
  for (const auto& [key, value] : changes) {
    const auto old = transaction.move(key.table, Move::exact, KeyBytes(key).view());
    if (old && Stamp::counts(key) && old->value.size() >= kChecksumBytes) {
      stamp.digest -= ByteReader(old->value.last(kChecksumBytes)).fixed(kChecksumBytes);
    }
    if (value) {
      stamp.digest += put_row(transaction, {key, *value});
    } else if (old) {
      transaction.erase_current(key.table);
    }
  }
  put_row(transaction, {stamp_key(), stamp.encode()});
  transaction.commit();
  stamp_ = stamp;
}

void Database::refresh() {
  for (const auto& snapshot : snapshots_) {
    snapshot->resume_at.reset();
    snapshot->transaction.renew();
  }
  const uint64_t file_bytes = environment_.file_bytes();
  file_bytes_ = file_bytes;
  slack_bytes_ = file_bytes - std::min(file_bytes, snapshots_[0]->transaction.used_bytes());
}

DatabaseBuilder::DatabaseBuilder(Directory& directory) : directory_(directory) {
  directory_.remove(kUnfinishedDatabaseFile);
  file_ = directory_.open(kUnfinishedDatabaseFile, OpenMode::write);
  try {
    environment_.emplace(directory_.path_of(kUnfinishedDatabaseFile),
                         lmdb::Environment::Mode::create);
    transaction_.emplace(*environment_, true);
  } catch (const Error&) {
    directory_.remove(kUnfinishedDatabaseFile);
    throw;
  }
}

DatabaseBuilder::~DatabaseBuilder() {
  if (!file_) return;
  try {
    directory_.remove(kUnfinishedDatabaseFile);
  } catch (const Error& error) {
    log_warning("{}", error.what());
  }
}

void DatabaseBuilder::add(const Row& row) {
  if (row.key == stamp_key()) return;
  digest_ += put_row(*transaction_, row, true);
  uncommitted_bytes_ += row.value.size() + sizeof(Key);
  if (uncommitted_bytes_ < kBuilderCommitBytes) return;
  transaction_->commit();
  transaction_.emplace(*environment_, true);
  uncommitted_bytes_ = 0;
}

void DatabaseBuilder::finish(uint64_t generation) {
  // Last, so that no earlier commit in this file can pass for a whole database.
  put_row(*transaction_, {stamp_key(), Stamp{generation, digest_}.encode()});
  transaction_->commit();
  transaction_.reset();
  environment_.reset();
  file_->sync();
}

void DatabaseBuilder::install() {
  directory_.rename(kUnfinishedDatabaseFile, kDatabaseFile);
  file_.reset();
  directory_.sync();
}

}  // namespace dictfs::store
