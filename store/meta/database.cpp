#include "store/meta/database.h"

#include <algorithm>
#include <thread>

#include "store/host/layout.h"
#include "store/meta/database_builder.h"

namespace dictfs::store {
namespace {

using Move = lmdb::Transaction::Move;

// More than the threads that can look at one time, unless "threads" is set far above its default.
constexpr size_t kSnapshotCount = 64;

}  // namespace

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
    return lmdb::damage(path, std::string("is damaged in table ") + name_of(table));
  }

  const std::string& path;
  std::mutex mutex;
  lmdb::Transaction transaction;
  // A seek to this key is one step of the cursor.
  std::optional<Key> resume_at;
};

Database::Database(const Directory& directory, bool writable)
    : environment_(directory, kDatabaseFile,
                   writable ? lmdb::Environment::Mode::write : lmdb::Environment::Mode::read) {
  for (size_t i = 0; i < kSnapshotCount; ++i) {
    snapshots_.push_back(std::make_unique<Snapshot>(environment_));
  }
  refresh();
  Lease lease(*this);
  const auto stamp = lease.get(Stamp::key());
  if (!stamp) throw lmdb::damage(environment_.path(), "has no commit stamp");
  stamp_ = Stamp::decode(*stamp);
}

Database::~Database() = default;

Database::Lease::Lease(Database& database) {
  // The first free snapshot is the likeliest to have its cursors open and in the cache.
  for (const auto& snapshot : database.snapshots_) {
    snapshot_ = snapshot.get();
    lock_ = std::unique_lock(snapshot_->mutex, std::try_to_lock);
    if (lock_) return;
  }
  const size_t own = std::hash<std::thread::id>()(std::this_thread::get_id()) % kSnapshotCount;
  snapshot_ = database.snapshots_[own].get();
  lock_ = std::unique_lock(snapshot_->mutex);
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

void Database::commit(const ChangeSet& changes, Stamp stamp) {
  lmdb::Transaction transaction(environment_, true);
  stamp.digest = stamp_.digest;
  uint64_t walk_digest = walk_digest_;
  for (const auto& [key, value] : changes) {
    const uint64_t change = set_row(transaction, key, value);
    stamp.digest += change;
    if (walk_has_passed(key)) walk_digest += change;
  }
  put_row(transaction, {Stamp::key(), stamp.encode()});
  transaction.commit();
  stamp_ = stamp;
  walk_digest_ = walk_digest;
}

void Database::begin_walk() {
  walk_next_ = Key();
  walk_digest_ = 0;
}

bool Database::walk(size_t max_bytes, FunctionRef<void(const Row&)> visit) {
  Lease lease(*this);
  for (size_t bytes = 0; walk_next_ && bytes < max_bytes;) {
    const size_t next_table = number(walk_next_->table) + 1;
    const std::optional<Row> row = lease.seek(*walk_next_);
    if (row && row->key != Stamp::key()) {
      visit(*row);
      bytes += row->value.size() + sizeof(Key);
    }
    // The digest leaves bodies out.
    if (row && row->key.table == Table::dictionaries &&
        DictionaryInfo::decode(row->value).parts.empty() &&
        !lease.get(DictionaryInfo::body_key(static_cast<DictionaryId>(row->key.parts[0])))) {
      throw lmdb::damage(environment_.path(), "has lost a dictionary");
    }
    if (row && Stamp::counts(row->key)) {
      walk_digest_ += row_checksum(row->key.table, KeyBytes(row->key).view(), row->value);
    }
    walk_next_ = row ? row->key.successor() : std::nullopt;
    if (!walk_next_ && next_table < kTableCount) walk_next_ = Key(static_cast<Table>(next_table));
  }
  if (!walk_next_ && walk_digest_ != stamp_.digest)
    throw lmdb::damage(environment_.path(), "has lost rows");
  return walk_next_.has_value();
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

}  // namespace dictfs::store
