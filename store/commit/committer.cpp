#include "store/commit/committer.h"

#include <cerrno>

#include "store/host/layout.h"

namespace dictfs::store {
namespace {

// These bound the memory of pending rows, and of the pages that LMDB copies for them.
constexpr size_t kCheckpointRows = 24'000;
constexpr size_t kMaxActiveRows = 32'000;
// More would hardly fit a frame, and take too long to try with the metadata locked.
constexpr size_t kMaxJournalRows = 4096;
// On a full disk, a commit must fit in the base of the reserve.
constexpr size_t kCheckpointRowsWhenFull = 96;

// False for a store that was opened read-only; throws for one that has failed. In this order, a
// failure on another thread cannot pass for the first, and so for a commit that was not needed.
bool may_commit(const Health& health) {
  if (health.writable()) return true;
  health.require_sound();
  return false;
}

}  // namespace

Committer::Committer(const Parts& parts, const JournalTail& journal_tail, Hooks hooks)
    : parts_(parts),
      metadata_(parts.target.metadata),
      hooks_(std::move(hooks)),
      journal_(parts.directory, parts.health, journal_tail) {}

SpaceBudget::Claim Committer::claim(uint64_t bytes) {
  parts_.health.require_writable();
  if (auto granted = parts_.budget.try_claim(bytes)) return granted;
  // Pending pages are reckoned at full size, and pending deletions have freed nothing yet.
  checkpoint();
  if (auto granted = parts_.budget.try_claim(bytes)) return granted;
  hooks_.reclaim_space();
  if (auto granted = parts_.budget.try_claim(bytes)) return granted;
  throw Error::refused(ENOSPC, "the disk that holds the store is full");
}

void Committer::relieve_pressure() {
  const size_t rows = metadata_.active_rows();
  if (metadata_.pending_rows() >= kCheckpointRows) hooks_.request_checkpoint();
  if (rows < kMaxActiveRows && (rows < kCheckpointRowsWhenFull || parts_.budget.is_covered()))
    return;
  try {
    checkpoint();
  } catch (const Error& error) {
    // The change at hand may be the very deletion that makes room.
    if (!error.is_out_of_space() || metadata_.pending_rows() > 8 * kMaxActiveRows) throw;
  }
}

Edit Committer::edit() {
  parts_.health.require_writable();
  relieve_pressure();
  return Edit(parts_.target, std::unique_lock(gate_));
}

Edit Committer::edit_settled() {
  parts_.health.require_writable();
  return Edit(parts_.target, close_gate_settled());
}

std::unique_lock<std::mutex> Committer::close_gate_settled() {
  std::unique_lock gate(gate_);
  parts_.flusher.flush_until([&] { return parts_.buffer.page_count() == 0; });
  return gate;
}

bool Committer::has_pending() const {
  return metadata_.pending_rows() > 0 || parts_.buffer.page_count() > 0;
}

Committer::Cut Committer::make_cut() {
  Cut cut{.number = ++cuts_begun_};
  const auto gate = close_gate_settled();
  metadata_.seal([&](const ChangeSet& changes) {
    // A frame builds on the frames before it, so none can follow a cut that was not written.
    if (sealed_is_durable_ && changes.size() <= kMaxJournalRows)
      cut.changes = encode_journal_changes(changes);
    sealed_is_durable_ = sealed_is_durable_ && changes.empty();
  });
  if (!sealed_is_durable_) cut.patches = parts_.log.take_recent();
  return cut;
}

void Committer::sync() {
  const uint64_t earlier_cuts = cuts_begun_;
  const std::lock_guard lock(commit_mutex_);
  if (last_durable_cut_ > earlier_cuts) return;
  if (!may_commit(parts_.health)) return;
  const Cut cut = make_cut();
  if (!sealed_is_durable_ && !write_to_journal(cut)) write_to_database(cut);
  last_durable_cut_ = cut.number;
}

void Committer::checkpoint() {
  const std::lock_guard lock(commit_mutex_);
  if (!may_commit(parts_.health)) return;
  const Cut cut = make_cut();
  if (!metadata_.sealed().empty()) write_to_database(cut);
  last_durable_cut_ = cut.number;
}

bool Committer::write_to_journal(const Cut& cut) {
  if (!cut.changes) return false;
  if (!cut.patches) parts_.log.sync();
  sealed_is_durable_ = journal_.append(
      cut.patches ? std::span(*cut.patches) : std::span<const SegmentPatch>(), *cut.changes);
  return sealed_is_durable_;
}

void Committer::write_to_database(const Cut& cut) {
  parts_.log.sync();
  try {
    commit_sealed();
  } catch (const Error& error) {
    // A frame takes far less room than LMDB's pages, and lets a deletion free what it deleted.
    if (!error.is_out_of_space() || !parts_.health.writable()) throw;
    if (sealed_is_durable_) return;
    const auto changes = cut.changes ? cut.changes : encode_journal_changes(metadata_.sealed());
    if (!write_to_journal({.changes = changes})) throw;
  }
}

void Committer::commit_sealed() {
  Database& database = metadata_.database();
  const auto attempt = [&] {
    try {
      parts_.directory.commit_database([&] { database.commit(metadata_.sealed()); });
    } catch (const Error& error) {
      // LMDB reports a short write as EIO. Trying again is safe, as it writes every page anew.
      if (error.kind() != Error::Kind::io || error.code() != EIO ||
          parts_.directory.space().free_bytes >= kMiB) {
        throw;
      }
      throw Error::io(ENOSPC, "cannot write " + parts_.directory.path_of(kDatabaseFile));
    }
  };
  parts_.health.watch([&] { parts_.reserve.spend_on(attempt); });
  journal_.restart(database.stamp().generation);
  sealed_is_durable_ = true;
  roots_differ_ = !metadata_.sealed().empty();
  parts_.health.watch_sync([&] { metadata_.drop_sealed(); });
}

void Committer::rewrite_database() {
  const std::lock_guard lock(commit_mutex_);
  parts_.health.require_writable();
  Database& database = metadata_.database();
  if (parts_.directory.space().free_bytes < database.file_bytes() - database.slack_bytes() + kMiB) {
    return;
  }
  DatabaseBuilder builder(parts_.directory);
  {
    // Needs no metadata lock: only the holder of commit_mutex_ refreshes the database.
    Database::Lease lease(database);
    for (size_t table = 0; table < kTableCount; ++table) {
      for (std::optional<Key> from = Key(static_cast<Table>(table)); from;) {
        const std::optional<Row> row = lease.seek(*from);
        if (row) builder.add(*row);
        from = row ? row->key.successor() : std::nullopt;
      }
    }
  }
  if (builder.digest() != database.stamp().digest) {
    throw Error::corruption(parts_.directory.path_of(kDatabaseFile) + " has lost rows");
  }
  builder.finish(database.stamp().generation);
  // From the rename on, a commit to the old file would be lost.
  parts_.health.watch_sync([&] {
    builder.install();
    metadata_.replace_database(
        std::make_unique<Database>(parts_.directory.path_of(kDatabaseFile), true));
  });
  roots_differ_ = false;
}

void Committer::relax() {
  const std::lock_guard lock(commit_mutex_);
  parts_.health.watch([&] {
    journal_.trim();
    journal_.keep_headroom(parts_.reserve);
    parts_.budget.relax();
    parts_.budget.is_covered();
  });
}

void Committer::finish() {
  checkpoint();
  const std::lock_guard lock(commit_mutex_);
  if (roots_differ_) fits([&] { commit_sealed(); });
  journal_.close();
}

}  // namespace dictfs::store
