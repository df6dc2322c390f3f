#include "store/meta/database_builder.h"

#include <array>
#include <cerrno>

#include "base/log.h"
#include "store/common/checksum.h"
#include "store/host/layout.h"

namespace dictfs::store {
namespace {

// LMDB keeps a transaction's pages in memory.
constexpr size_t kCommitBytes = 8 * kMiB;

}  // namespace

uint32_t put_row(lmdb::Transaction& transaction, const Row& row, bool is_last) {
  const KeyBytes key(row.key);
  const uint32_t sum = row_checksum(row.key.table, key.view(), row.value);
  std::array<uint8_t, kChecksumBytes> trailer{};
  put_fixed(trailer, sum);
  transaction.put(row.key.table, key.view(), row.value, trailer, is_last);
  return Stamp::counts(row.key) ? sum : 0;
}

uint64_t set_row(lmdb::Transaction& transaction, const Key& key, std::optional<ByteView> value) {
  uint64_t change = 0;
  const auto old =
      transaction.move(key.table, lmdb::Transaction::Move::exact, KeyBytes(key).view());
  if (old && Stamp::counts(key) && old->value.size() >= kChecksumBytes) {
    change -= ByteReader(old->value.last(kChecksumBytes)).fixed(kChecksumBytes);
  }
  if (value) return change + put_row(transaction, {key, *value});
  if (old) transaction.erase_current(key.table);
  return change;
}

void telling_full_from_failed(Directory& directory, const std::string& name,
                              const std::function<void()>& write) {
  try {
    write();
  } catch (const Error& error) {
    if (error.kind() != Error::Kind::io || error.code() != EIO) throw;
    // Free space says nothing of a quota, so ask for blocks.
    const auto file = directory.open(name, OpenMode::write);
    const uint64_t size = file->size_bytes();
    file->allocate(size + kMiB);
    file->truncate(size);
    throw;
  }
}

DatabaseBuilder::DatabaseBuilder(Directory& directory) : directory_(directory) {
  directory_.remove(kUnfinishedDatabaseFile);
  file_ = directory_.open(kUnfinishedDatabaseFile, OpenMode::overwrite);
  try {
    telling_full_from_failed(directory_, kUnfinishedDatabaseFile, [&] {
      environment_.emplace(directory_, kUnfinishedDatabaseFile, lmdb::Environment::Mode::create);
    });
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
  if (row.key == Stamp::key()) return;
  digest_ += put_row(*transaction_, row, true);
  count(row.value.size());
}

void DatabaseBuilder::set(const Key& key, std::optional<ByteView> value) {
  if (key == Stamp::key()) return;
  digest_ += set_row(*transaction_, key, value);
  count((value ? value->size() : 0) + kKiB);  // It may be alone on its page.
}

void DatabaseBuilder::count(size_t value_bytes) {
  uncommitted_bytes_ += value_bytes + sizeof(Key);
  if (uncommitted_bytes_ >= kCommitBytes) commit();
}

void DatabaseBuilder::commit() {
  telling_full_from_failed(directory_, kUnfinishedDatabaseFile, [&] { transaction_->commit(); });
  transaction_.emplace(*environment_, true);
  uncommitted_bytes_ = 0;
  file_->start_writeback(0, 0);
}

void DatabaseBuilder::sync() {
  file_->sync();
}

uint64_t DatabaseBuilder::finish(Stamp stamp) {
  stamp.digest = digest_;
  // Last, so that no earlier commit in this file can pass for a whole database.
  put_row(*transaction_, {Stamp::key(), stamp.encode()});
  commit();
  transaction_.reset();
  environment_.reset();
  file_->sync();
  return digest_;
}

void DatabaseBuilder::install() {
  directory_.rename(kUnfinishedDatabaseFile, kDatabaseFile);
  file_.reset();
  directory_.sync();
}

}  // namespace dictfs::store
