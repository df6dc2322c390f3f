// The current metadata: the database, under three layers of changes that it does not hold yet.
//
// Any thread may change metadata and all see the change at once, which LMDB alone does not allow.
// Changes gather in the active layer. A cut moves them to the journaled layer. A commit freezes
// that, writes the frozen layer while work goes on, and then drops it.
#pragma once

#include <atomic>
#include <memory>
#include <shared_mutex>
#include <vector>

#include "base/mutex.h"
#include "store/meta/database.h"
#include "store/meta/schema.h"

namespace dictfs::store {

class Metadata {
 public:
  // `journaled` are changes that a journal has made durable and the database lacks.
  Metadata(std::unique_ptr<Database> database, ChangeSet journaled);

  uint64_t store_id() const { return store_id_; }
  // Rises with each committed transaction.
  uint64_t change_count() const { return change_count_; }
  // The rows of the layers that are not frozen, at most. Large values count as several.
  size_t pending_rows() const { return pending_rows_; }
  // The most that the active layer takes in the journal.
  uint64_t active_bytes() const { return active_bytes_; }
  // The superblock's, without the lock.
  uint64_t segment_bytes() const { return segment_bytes_; }
  uint64_t database_bytes() const { return database_bytes_; }
  uint64_t slack_bytes() const { return slack_bytes_; }

  // The rest is for one committing thread at a time.

  const ChangeSet& frozen() const { return frozen_; }
  Database& database() { return *database_; }
  // To be called once the database has committed the frozen layer.
  void drop_frozen();
  // Swaps in a database with the same rows, and returns the old one.
  std::unique_ptr<Database> replace_database(std::unique_ptr<Database> database);

 private:
  friend class MetadataReader;
  friend class Transaction;
  void note_database_size();

  // Guards the members below, and the write buffer. Only the two friends reach them, and hold it
  // for as long as they live. Never held while encoding, decoding or syncing.
  SharedMutex mutex_;
  std::unique_ptr<Database> database_;
  ChangeSet active_;
  ChangeSet journaled_;
  ChangeSet frozen_;
  Superblock superblock_;
  bool superblock_is_active_ = false;

  uint64_t store_id_ = 0;
  std::atomic<uint64_t> change_count_ = 0;
  std::atomic<size_t> pending_rows_ = 0;
  std::atomic<uint64_t> active_bytes_ = 0;
  std::atomic<uint64_t> segment_bytes_ = 0;
  std::atomic<uint64_t> database_bytes_ = 0;
  std::atomic<uint64_t> slack_bytes_ = 0;
};

// Calls visit(row) for the rows of `range` in order, until it returns false. Returns the range that
// was not reached, if any. `visit` may change rows.
template <typename Source, typename Visit>
std::optional<KeyRange> scan(Source& source, const KeyRange& range, Visit visit) {
  for (std::optional<KeyRange> rest = range; rest;) {
    const std::optional<Row> row = source.seek(*rest);
    if (!row) break;
    rest = rest->after(row->key);
    if (!visit(*row)) return rest;
  }
  return std::nullopt;
}

// A consistent view, which holds up all writers while it lives: keep it briefly, and only one a
// thread. Values last until the view ends or their row changes.
class MetadataReader {
 public:
  explicit MetadataReader(Metadata& metadata) : metadata_(metadata), shared_(metadata.mutex_) {}
  ~MetadataReader();

  const Superblock& superblock() const { return metadata_.superblock_; }
  std::optional<ByteView> get(const Key& key);
  // The first row in `range`.
  std::optional<Row> seek(const KeyRange& range);

  template <typename Value>
  std::optional<Value> find(const Key& key) {
    const auto value = get(key);
    return value ? std::optional(Value::decode(*value)) : std::nullopt;
  }
  // For a row that another refers to, so that its absence is damage.
  template <typename Value>
  Value require(const Key& key) {
    const auto value = get(key);
    if (!value) throw missing_row(key);
    return Value::decode(*value);
  }
  static Error missing_row(const Key& key);

 protected:
  struct Exclusive {};
  MetadataReader(Metadata& metadata, Exclusive /*tag*/)
      : metadata_(metadata), exclusive_(metadata.mutex_) {}
  Metadata& metadata() { return metadata_; }

 private:
  Database::Lease& lease();

  Metadata& metadata_;
  std::shared_lock<SharedMutex> shared_;
  std::unique_lock<SharedMutex> exclusive_;
  std::optional<Database::Lease> lease_;
};

// An atomic change, undone unless commit() is reached. Committing makes it visible, not durable.
class Transaction : public MetadataReader {
 public:
  explicit Transaction(Metadata& metadata);
  Transaction(const Transaction&) = delete;
  Transaction& operator=(const Transaction&) = delete;
  ~Transaction();

  Superblock& change_superblock() { return metadata().superblock_; }
  void put(const Key& key, Bytes value) { set(key, std::move(value)); }
  void erase(const Key& key) { set(key, std::nullopt); }
  void set(const Key& key, std::optional<Bytes> value);
  // The lock is kept until the transaction is destroyed.
  void commit();
  // The most that the changes since the last commit() take in the journal.
  uint64_t uncommitted_bytes() const;

  // For a transaction without changes of its own. The first hands the active layer to `take` and
  // makes it journaled. The second makes the journaled layer the frozen one, which must be empty.
  void cut(FunctionRef<void(const ChangeSet&)> take);
  void freeze();
  // Undoes freeze(), if there has been no cut since.
  void thaw();

 private:
  struct Undo {
    ChangeSet::iterator row;
    bool inserted;
    std::optional<Bytes> value;
  };

  Superblock superblock_before_;
  std::vector<Undo> undo_;
};

// Scans a range of any size in short views, so that writers get their turns. Rows that change
// meanwhile may be seen in either state. visit(reader, row) returns nothing.
template <typename Visit>
void scan_in_steps(Metadata& metadata, const KeyRange& range, Visit visit) {
  constexpr size_t kRowsPerStep = 512;
  for (std::optional<KeyRange> rest = range; rest;) {
    MetadataReader reader(metadata);
    size_t count = 0;
    rest = scan(reader, *rest, [&](const Row& row) {
      visit(reader, row);
      return ++count < kRowsPerStep;
    });
  }
}

}  // namespace dictfs::store
