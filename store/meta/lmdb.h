// The only code that calls LMDB. Deals in stored bytes; throws Error, also where a damaged file
// would have crashed the library.
#pragma once

#include <array>
#include <memory>
#include <optional>
#include <string>

#include "base/bytes.h"
#include "base/error.h"
#include "store/host/directory.h"
#include "store/meta/key.h"

struct MDB_cursor;
struct MDB_env;
struct MDB_txn;

namespace dictfs::store::lmdb {

// Throws a refusal (ENOTSUP) unless the library is a 0.9, whose file format is part of ours.
void require_known_version();
// "PATH `what`", and what to do about it.
Error damage(const std::string& path, const std::string& what);

struct Release {
  void operator()(MDB_env* env) const;
  void operator()(MDB_txn* txn) const;
  void operator()(MDB_cursor* cursor) const;
};

// Opened without LMDB's lock file. The owner must see to it that there is one writer, that no
// snapshot is taken or renewed during a commit, and that all are renewed between two commits.
class Environment {
 public:
  enum class Mode {
    read,
    write,
    create,  // An empty file. Commits are not synced.
  };
  Environment(const Directory& directory, const std::string& name, Mode mode);

  const std::string& path() const { return path_; }
  // The length that the last commit gave the file.
  uint64_t file_bytes() const;

 private:
  friend class Transaction;
  void check(int result) const;
  template <typename Call>
  int guarded(Call call) const;
  void open_file(const std::string& file, Mode mode, uint64_t size_bytes);
  // False if some are absent.
  bool open_tables(bool create);

  std::string path_;
  std::unique_ptr<MDB_env, Release> env_;
  std::array<std::optional<unsigned>, kTableCount> tables_;
};

struct StoredRow {
  ByteView key;
  ByteView value;
};

// A snapshot, or a write transaction that stays on the thread that began it. Has one cursor a
// table. The rows that it returns can be read safely, and last until its next change or renewal.
class Transaction {
 public:
  Transaction(const Environment& environment, bool writes);

  enum class Move { exact, at_or_after, next, previous, last };
  std::optional<StoredRow> move(Table table, Move move, ByteView key = {});
  // The pages that hold rows.
  uint64_t used_bytes();
  // Moves a snapshot up to the last commit.
  void renew();

  // Sets the row to `value` followed by `trailer`. `is_last` says that no key is higher.
  void put(Table table, ByteView key, ByteView value, ByteView trailer, bool is_last = false);
  // Erases the row that the last move found.
  void erase_current(Table table);
  void commit();

 private:
  MDB_cursor* cursor(Table table);

  const Environment& environment_;
  std::unique_ptr<MDB_txn, Release> txn_;
  std::array<std::unique_ptr<MDB_cursor, Release>, kTableCount> cursors_;
};

}  // namespace dictfs::store::lmdb
