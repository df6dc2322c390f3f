#include "store/commit/admission.h"

#include <algorithm>
#include <cerrno>

namespace dictfs::store {
namespace {

// These bound the memory of pending rows, and of the pages that LMDB copies for them.
constexpr size_t kCommitRows = 24'000;
constexpr size_t kMaxPendingRows = 72'000;
// A commit also frees the journal's slots, which on a small disk must not take much of it.
constexpr uint64_t kCommitJournalBytes = 128 * kMiB;
constexpr uint64_t kJournalsPerHost = 32;
constexpr uint64_t kBacklogsPerHost = 8;
// Changes that were under way during one round may leave more for the next.
constexpr int kReclaimRounds = 3;
constexpr uint64_t kMinBaseBytes = 384 * kKiB;
constexpr uint64_t kMaxBaseBytes = 16 * kMiB;
// What an edit is taken to need before it is known.
constexpr uint64_t kEditBytes = 8 * kKiB;
// On a host that promises no blocks, writes are refused while this much is still free, or on a
// small one this share of it.
constexpr uint64_t kFreeMarginBytes = 64 * kMiB;
constexpr uint64_t kMarginsPerHost = 8;

}  // namespace

Admission::Admission(const Parts& parts, Hooks hooks)
    : parts_(parts),
      metadata_(parts.target.metadata),
      hooks_(std::move(hooks)),
      host_(parts.directory.space()),
      commit_journal_bytes_(
          std::clamp(host_.total_bytes / kJournalsPerHost, kMiB, kCommitJournalBytes)) {}

uint64_t Admission::promised_bytes() const {
  const uint64_t claimed = claimed_bytes_;  // First, as these bytes become unwritten ones.
  return claimed + parts_.syncer.unwritten_bytes();
}

uint64_t Admission::base_bytes() const {
  return std::min(kMinBaseBytes + metadata_.database_bytes() / 8, kMaxBaseBytes);
}

bool Admission::hold_reserve() {
  return parts_.health.watch([&] { return parts_.reserve.hold(metadata_.segment_bytes()); });
}

Admission::Claim Admission::try_claim(uint64_t bytes) {
  bytes += bytes / kPageBytes * kJournalPageOverheadBytes + kKiB;
  claimed_bytes_ += bytes;
  Claim claim(this, Release{bytes});
  const uint64_t needed = promised_bytes() + base_bytes();
  const uint64_t margin = std::min(kFreeMarginBytes, host_.total_bytes / kMarginsPerHost);
  const bool host_allows =
      host_.keeps_blocks || parts_.directory.space().free_bytes >= 2 * needed + margin;
  const bool granted = host_allows && !parts_.committer.is_stuck() && !hooks_.is_backed_up() &&
                       hold_reserve() && !hooks_.is_too_large() &&
                       parts_.journal.make_room(needed, Purpose::growth);
  if (!granted) claim.reset();
  return claim;
}

Admission::Claim Admission::claim(uint64_t bytes) {
  parts_.health.require_writable();
  // What waits needs room twice, so on a small disk little may wait.
  const auto has_backlog = [&] {
    return host_.total_bytes > 0 && promised_bytes() > host_.total_bytes / kBacklogsPerHost;
  };
  if (Claim granted = is_reclaiming_ || has_backlog() ? Claim() : try_claim(bytes)) return granted;
  // All others queue here meanwhile, or they would take what this one frees.
  const Lock lock(reclaim_mutex_);
  Claim granted = has_backlog() ? Claim() : try_claim(bytes);
  for (int round = 0; !granted && round < kReclaimRounds; ++round) {
    // Buffered pages are reckoned at full size, and pending deletions have freed nothing yet.
    const uint64_t changes = metadata_.change_count();
    is_reclaiming_ = true;
    const std::shared_ptr<void> ending(nullptr, [this](void*) { is_reclaiming_ = false; });
    hooks_.reclaim_space();
    // Such a host counts what was freed only when it syncs.
    if (!host_.keeps_blocks) parts_.health.watch_sync([this] { parts_.directory.sync(); });
    granted = try_claim(bytes);
    if (metadata_.change_count() == changes) break;
  }
  if (!granted) throw full_disk_error();
  return granted;
}

void Admission::make_room_to_edit() {
  const auto has_room = [&](Purpose purpose) {
    return parts_.journal.make_room(promised_bytes() + kEditBytes, purpose);
  };
  if (metadata_.pending_rows() < kMaxPendingRows && has_room(Purpose::growth)) return;
  fits([&] { parts_.committer.commit(); });
  // The change at hand may be the very deletion that makes room.
  if (metadata_.pending_rows() > 4 * kMaxPendingRows ||
      !(has_room(Purpose::recovery) || promised_bytes() == 0)) {
    throw full_disk_error();
  }
}

Edit Admission::edit() {
  parts_.health.require_writable();
  if (metadata_.pending_rows() >= kCommitRows ||
      parts_.journal.used_bytes() >= commit_journal_bytes_)
    hooks_.request_commit();
  make_room_to_edit();
  return Edit(parts_.target);
}

void Admission::commit_large(FunctionRef<void(Edit&)> make, FunctionRef<void(Edit&)> after) {
  for (;;) {
    uint64_t bytes = 0;
    {
      Edit attempt = edit();
      make(attempt);
      bytes = attempt.transaction().uncommitted_bytes();
      const uint64_t promised = promised_bytes();
      if (promised == 0 || parts_.journal.has_room(promised + bytes)) {
        attempt.commit();
        return after(attempt);
      }
    }
    // That need not be a full disk. A claim counts before the journal has grown for it.
    if (!parts_.journal.make_room(promised_bytes() + bytes, Purpose::growth))
      throw full_disk_error();
  }
}

void Admission::relax() {
  parts_.health.watch([&] {
    fits([&] {
      parts_.journal.trim([&] { return promised_bytes() + base_bytes() + 4 * kEditBytes; });
    });
    fits([&] { parts_.reserve.relax(); });
    parts_.committer.keep_headroom();
    parts_.journal.make_room(promised_bytes() + base_bytes(), Purpose::growth);
  });
  hold_reserve();
}

}  // namespace dictfs::store
