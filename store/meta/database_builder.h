#pragma once

#include <memory>
#include <optional>

#include "store/host/directory.h"
#include "store/meta/change_set.h"
#include "store/meta/lmdb.h"
#include "store/meta/stamp.h"

namespace dictfs::store {

// Writes a new database, as kUnfinishedDatabaseFile in `directory`. Removes it again unless
// install() was reached. Stamps among the rows are skipped.
class DatabaseBuilder {
 public:
  explicit DatabaseBuilder(Directory& directory);
  ~DatabaseBuilder();

  // For a key above all others of its table. This packs the rows tightly.
  void add(const Row& row);
  // For any key.
  void set(const Key& key, std::optional<ByteView> value);
  // Makes finish() quick.
  void sync();
  // Makes the file complete and durable. Fills in the stamp's digest, and returns it.
  uint64_t finish(Stamp stamp);
  // Puts the finished file in the place of kDatabaseFile, durably.
  void install();

 private:
  void count(size_t value_bytes);
  void commit();

  Directory& directory_;
  std::unique_ptr<File> file_;
  std::optional<lmdb::Environment> environment_;
  std::optional<lmdb::Transaction> transaction_;
  uint64_t digest_ = 0;
  size_t uncommitted_bytes_ = 0;
};

// These return what the change adds to the digest.
uint32_t put_row(lmdb::Transaction& transaction, const Row& row, bool is_last = false);
uint64_t set_row(lmdb::Transaction& transaction, const Key& key, std::optional<ByteView> value);

// LMDB reports a short write as EIO. Runs `write`, and makes that ENOSPC if the host will not let
// the file `name` grow.
void telling_full_from_failed(Directory& directory, const std::string& name,
                              const std::function<void()>& write);

}  // namespace dictfs::store
