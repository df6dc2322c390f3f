// The committed metadata: checksummed rows in LMDB.
#pragma once

#include <atomic>
#include <memory>
#include <mutex>
#include <vector>

#include "base/function_ref.h"
#include "store/meta/change_set.h"
#include "store/meta/lmdb.h"
#include "store/meta/stamp.h"

namespace dictfs::store {

// One thread commits; any number read, each through a Lease.
class Database {
  struct Snapshot;

 public:
  // Opens kDatabaseFile.
  Database(const Directory& directory, bool writable);
  ~Database();

  // Reads the database as of the last refresh(). A damaged row is an error, and so is a miss beside
  // one, since the damage may be in the key. Values last as long as the lease.
  class Lease {
   public:
    explicit Lease(Database& database);
    std::optional<ByteView> get(const Key& key);
    // The first row of `from`'s table at or after it.
    std::optional<Row> seek(const Key& from);

   private:
    Snapshot* snapshot_ = nullptr;
    std::unique_lock<std::mutex> lock_;
  };

  // Atomic and durable. Leases do not see it, and no other commit may start, until refresh().
  // Fills in the stamp's digest.
  void commit(const ChangeSet& changes, Stamp stamp);
  // No lease may exist during this call.
  void refresh();

  // A walk visits all rows in key order, in steps between which commits may happen. It is for the
  // committing thread, one walk at a time.
  void begin_walk();
  // Visits about `max_bytes`, and returns false at the end. Throws a corruption error if the digest
  // shows that rows were missed.
  bool walk(size_t max_bytes, FunctionRef<void(const Row&)> visit);
  bool walk_has_passed(const Key& key) const { return !walk_next_ || key < *walk_next_; }

  const Stamp& stamp() const { return stamp_; }
  uint64_t file_bytes() const { return file_bytes_; }
  // The part of the file that holds no rows.
  uint64_t slack_bytes() const { return slack_bytes_; }

 private:
  lmdb::Environment environment_;
  std::vector<std::unique_ptr<Snapshot>> snapshots_;
  Stamp stamp_;
  std::optional<Key> walk_next_;
  uint64_t walk_digest_ = 0;  // Of the rows before walk_next_.
  std::atomic<uint64_t> file_bytes_ = 0;
  std::atomic<uint64_t> slack_bytes_ = 0;
};

}  // namespace dictfs::store
