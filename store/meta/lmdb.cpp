#include "store/meta/lmdb.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <lmdb.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include <algorithm>
#include <cerrno>

#include "base/error.h"
#include "store/meta/fault_guard.h"

namespace dictfs::store::lmdb {
namespace {

// Address space only. The map cannot be resized under readers, so it starts at the limit.
constexpr uint64_t kMapBytes = std::min<uint64_t>(uint64_t{128} << 30, SIZE_MAX / 4);
constexpr uint64_t kSmallestMapBytes = 16 * kMiB;

// Under "ulimit -v" there must be room for two maps, as a rewrite has, and for all else.
uint64_t largest_map_bytes(uint64_t file_bytes) {
  rlimit limit{};
  if (getrlimit(RLIMIT_AS, &limit) != 0 || limit.rlim_cur == RLIM_INFINITY) return kMapBytes;
  const uint64_t share = std::max<uint64_t>(limit.rlim_cur / 8, file_bytes + file_bytes / 4);
  return std::clamp(share / kMiB * kMiB, kSmallestMapBytes, kMapBytes);
}

MDB_val to_value(ByteView bytes) {
  return {bytes.size(), const_cast<uint8_t*>(bytes.data())};
}

ByteView to_view(const MDB_val& value) {
  return {static_cast<const uint8_t*>(value.mv_data), value.mv_size};
}

// A damaged length points past the end of the file. Fault here, under guard, not in the caller.
void touch_end(const MDB_val& value) {
  if (value.mv_size > 0) static_cast<const volatile uint8_t*>(value.mv_data)[value.mv_size - 1];
}

MDB_cursor_op to_operation(Transaction::Move move) {
  constexpr std::array<MDB_cursor_op, 5> kOperations = {MDB_SET_KEY, MDB_SET_RANGE, MDB_NEXT,
                                                        MDB_PREV, MDB_LAST};
  return kOperations.at(number(move));
}

}  // namespace

void require_known_version() {
  int major = 0;
  int minor = 0;
  int patch = 0;
  mdb_version(&major, &minor, &patch);
  if (major == 0 && minor == 9 && patch < 90) return;  // From 0.9.90 on they are previews of 1.0.
  throw Error::refused(
      ENOTSUP,
      fmt::format(
          "this system's LMDB is {}.{}.{}, whose files dictfs does not know; install LMDB 0.9",
          major, minor, patch));
}

Error damage(const std::string& path, const std::string& what) {
  return Error::corruption(path + " " + what + "; run \"dictfs fsck --repair\"");
}

void Release::operator()(MDB_env* env) const {
  mdb_env_close(env);
}

void Release::operator()(MDB_txn* txn) const {
  mdb_txn_abort(txn);
}

void Release::operator()(MDB_cursor* cursor) const {
  mdb_cursor_close(cursor);
}

void Environment::check(int result) const {
  if (result == MDB_SUCCESS) return;
  if (result == MDB_MAP_FULL) throw Error::io(ENOSPC, path_ + " has reached its size limit");
  if (result == MDB_PANIC) throw Error::io(EIO, "cannot use " + path_ + " after a failed write");
  if (result > 0 && result != EINVAL) throw host_error(result, "cannot use " + path_);
  throw damage(path_, fmt::format("is damaged ({})", mdb_strerror(result)));
}

template <typename Call>
int Environment::guarded(Call call) const {
  int result = MDB_SUCCESS;
  if (run_guarded([&] { result = call(); })) return result;
  throw damage(path_, "is damaged or unreadable");
}

Environment::Environment(const Directory& directory, const std::string& name, Mode mode)
    : path_(directory.path_of(name)) {
  const std::string file = directory.stable_path_of(name);
  require_known_version();
  struct stat facts {};
  // LMDB would take a missing or empty file for a request to start afresh.
  if (stat(file.c_str(), &facts) != 0) {
    if (errno != ENOENT) check(errno);
    throw damage(path_, "is missing");
  }
  if (mode != Mode::create && facts.st_size == 0) throw damage(path_, "is empty");
  open_file(file, mode, facts.st_size);
  if (!open_tables(mode == Mode::create) && mode == Mode::write) open_tables(true);
}

void Environment::open_file(const std::string& file, Mode mode, uint64_t size_bytes) {
  unsigned flags = MDB_NOSUBDIR | MDB_NOLOCK | MDB_NOTLS | MDB_NORDAHEAD;
  if (mode == Mode::read) flags |= MDB_RDONLY;
  if (mode == Mode::create) flags |= MDB_NOSYNC;
  int result = ENOMEM;
  for (uint64_t map_bytes = largest_map_bytes(size_bytes);
       result == ENOMEM && map_bytes >= kSmallestMapBytes; map_bytes /= 4) {
    MDB_env* env = nullptr;
    check(mdb_env_create(&env));
    env_.reset(env);
    check(mdb_env_set_maxdbs(env, kTableCount));
    check(mdb_env_set_mapsize(env, map_bytes));
    check(mdb_env_set_assert(env, [](MDB_env*, const char*) { abandon_guarded(); }));
    result = guarded([&] { return mdb_env_open(env, file.c_str(), flags, 0600); });
  }
  check(result);
  int fd = -1;
  check(mdb_env_get_fd(env_.get(), &fd));
  fcntl(fd, F_SETFD, FD_CLOEXEC);
}

bool Environment::open_tables(bool create) {
  MDB_txn* begun = nullptr;
  check(
      guarded([&] { return mdb_txn_begin(env_.get(), nullptr, create ? 0 : MDB_RDONLY, &begun); }));
  std::unique_ptr<MDB_txn, Release> txn(begun);
  for (size_t i = 0; i < kTableCount; ++i) {
    const char* name = name_of(static_cast<Table>(i));
    MDB_dbi table = 0;
    const int result =
        guarded([&] { return mdb_dbi_open(begun, name, create ? MDB_CREATE : 0, &table); });
    if (result == MDB_NOTFOUND && i >= kFormat1TableCount) continue;
    check(result);
    tables_[i] = table;
  }
  check(mdb_txn_commit(txn.release()));
  return std::ranges::count(tables_, std::optional<unsigned>()) == 0;
}

uint64_t Environment::file_bytes() const {
  MDB_envinfo info{};
  MDB_stat facts{};
  check(mdb_env_info(env_.get(), &info));
  check(mdb_env_stat(env_.get(), &facts));
  return (info.me_last_pgno + 1) * facts.ms_psize;
}

Transaction::Transaction(const Environment& environment, bool writes) : environment_(environment) {
  MDB_txn* txn = nullptr;
  environment_.check(environment_.guarded([&] {
    return mdb_txn_begin(environment_.env_.get(), nullptr, writes ? 0 : MDB_RDONLY, &txn);
  }));
  txn_.reset(txn);
}

MDB_cursor* Transaction::cursor(Table table) {
  auto& owner = cursors_[number(table)];
  if (!owner) {
    MDB_cursor* opened = nullptr;
    environment_.check(environment_.guarded([&] {
      return mdb_cursor_open(txn_.get(), *environment_.tables_[number(table)], &opened);
    }));
    owner.reset(opened);
  }
  return owner.get();
}

std::optional<StoredRow> Transaction::move(Table table, Move move, ByteView key) {
  if (!environment_.tables_[number(table)]) return std::nullopt;
  MDB_cursor* at = cursor(table);
  const MDB_cursor_op operation = to_operation(move);
  MDB_val found_key = to_value(key);
  MDB_val found_value{};
  const int result = environment_.guarded([&] {
    const int outcome = mdb_cursor_get(at, &found_key, &found_value, operation);
    if (outcome == MDB_SUCCESS) {
      touch_end(found_key);
      touch_end(found_value);
    }
    return outcome;
  });
  if (result == MDB_NOTFOUND) return std::nullopt;
  environment_.check(result);
  return StoredRow{to_view(found_key), to_view(found_value)};
}

uint64_t Transaction::used_bytes() {
  uint64_t total = 0;
  for (const std::optional<MDB_dbi> table : environment_.tables_) {
    if (!table) continue;
    MDB_stat facts{};
    environment_.check(environment_.guarded([&] { return mdb_stat(txn_.get(), *table, &facts); }));
    total +=
        (facts.ms_branch_pages + facts.ms_leaf_pages + facts.ms_overflow_pages) * facts.ms_psize;
  }
  return total;
}

void Transaction::renew() {
  cursors_ = {};
  mdb_txn_reset(txn_.get());
  environment_.check(environment_.guarded([&] { return mdb_txn_renew(txn_.get()); }));
}

void Transaction::put(Table table, ByteView key, ByteView value, ByteView trailer, bool is_last) {
  MDB_cursor* at = cursor(table);
  MDB_val stored_key = to_value(key);
  MDB_val room{value.size() + trailer.size(), nullptr};
  const unsigned flags = MDB_RESERVE | (is_last ? MDB_APPEND : 0);
  environment_.check(
      environment_.guarded([&] { return mdb_cursor_put(at, &stored_key, &room, flags); }));
  copy_bytes(trailer, copy_bytes(value, static_cast<uint8_t*>(room.mv_data)));
}

void Transaction::erase_current(Table table) {
  MDB_cursor* at = cursor(table);
  environment_.check(environment_.guarded([&] { return mdb_cursor_del(at, 0); }));
}

void Transaction::commit() {
  cursors_ = {};
  MDB_txn* txn = txn_.release();  // A commit frees it, also when it fails.
  environment_.check(environment_.guarded([&] { return mdb_txn_commit(txn); }));
}

}  // namespace dictfs::store::lmdb
