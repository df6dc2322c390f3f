// The committed metadata: checksummed rows in LMDB.
#pragma once

#include <atomic>
#include <memory>
#include <mutex>
#include <vector>

#include "store/host/directory.h"
#include "store/meta/change_set.h"
#include "store/meta/lmdb.h"

namespace dictfs::store {

// Written with each commit, in the row Setting::stamp.
struct Stamp {
  uint64_t generation = 0;
  // The sum of the checksums of all counted rows, which shows a row that has vanished whole.
  uint64_t digest = 0;

  // All rows count but the stamp itself and dictionary bodies, which have twins.
  static bool counts(const Key& key);
  static Stamp decode(ByteView value);
  Bytes encode() const;
};

// One thread commits; any number read, each through a Lease.
class Database {
  struct Snapshot;

 public:
  Database(const std::string& path, bool writable);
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
  void commit(const ChangeSet& changes);
  // No lease may exist during this call.
  void refresh();

  const Stamp& stamp() const { return stamp_; }
  uint64_t file_bytes() const { return file_bytes_; }
  // The part of the file that holds no rows.
  uint64_t slack_bytes() const { return slack_bytes_; }

 private:
  lmdb::Environment environment_;
  std::vector<std::unique_ptr<Snapshot>> snapshots_;
  Stamp stamp_;
  std::atomic<uint64_t> file_bytes_ = 0;
  std::atomic<uint64_t> slack_bytes_ = 0;
};

// Writes a new, tightly packed database, as kUnfinishedDatabaseFile in `directory`. Removes it
// again unless install() was reached.
class DatabaseBuilder {
 public:
  explicit DatabaseBuilder(Directory& directory);
  ~DatabaseBuilder();

  // Each table's keys must ascend. A stamp is skipped.
  void add(const Row& row);
  uint64_t digest() const { return digest_; }
  // Makes the file complete and durable.
  void finish(uint64_t generation);
  // Puts the finished file in the place of kDatabaseFile, durably.
  void install();

 private:
  Directory& directory_;
  std::unique_ptr<File> file_;
  std::optional<lmdb::Environment> environment_;
  std::optional<lmdb::Transaction> transaction_;
  uint64_t digest_ = 0;
  size_t uncommitted_bytes_ = 0;
};

}  // namespace dictfs::store
