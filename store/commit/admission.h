#pragma once

#include <atomic>
#include <functional>
#include <memory>

#include "store/commit/committer.h"
#include "store/tree/edit.h"

namespace dictfs::store {

// Lets changes in, and only those that the journal has room for. So a full disk refuses new work,
// and never fails work that was accepted. Thread-safe; call it without the metadata lock.
class Admission {
 public:
  struct Parts {
    Directory& directory;
    Health& health;
    Reserve& reserve;
    Journal& journal;
    Syncer& syncer;
    Committer& committer;
    const EditTarget& target;
  };
  struct Hooks {
    std::function<void()> request_commit;  // Soon, on another thread.
    std::function<bool()> is_backed_up;    // Buffered pages have found no room in a segment.
    std::function<void()> reclaim_space;   // Now.
    std::function<bool()> is_too_large;    // For its max_size.
  };
  Admission(const Parts& parts, Hooks hooks);

  // Stands for bytes that are about to enter the write buffer or a row.
  struct Release {
    uint64_t bytes;
    void operator()(Admission* admission) const { admission->claimed_bytes_ -= bytes; }
  };
  using Claim = std::unique_ptr<Admission, Release>;
  // Sets room aside for a change that adds `bytes`, or throws ENOSPC. Removals need none.
  Claim claim(uint64_t bytes);
  // Begins a change. Commits first if too much is pending.
  Edit edit();
  // Makes and commits a change whose size shows only once it is made, and then runs `after` under
  // the same lock. It takes no room that was promised to others: if the journal has to grow first,
  // the edit is dropped and `make` runs again. Throws ENOSPC if the journal cannot grow.
  void commit_large(
      FunctionRef<void(Edit&)> make, FunctionRef<void(Edit&)> after = [](Edit&) {});

  // The part of the journal that only deletions and compaction may use.
  uint64_t base_bytes() const;
  // Has the reserve hold what compaction needs. False if the disk has no room for that.
  bool hold_reserve();
  // Brings the journal and the reserve to the size that they have in a quiet store.
  void relax();

 private:
  uint64_t promised_bytes() const;
  Claim try_claim(uint64_t bytes);
  void make_room_to_edit();

  const Parts parts_;
  Metadata& metadata_;
  const Hooks hooks_;
  const HostSpace host_;  // As it was at the start.
  const uint64_t commit_journal_bytes_;
  Mutex reclaim_mutex_;
  std::atomic<bool> is_reclaiming_ = false;
  std::atomic<uint64_t> claimed_bytes_ = 0;
};

}  // namespace dictfs::store
