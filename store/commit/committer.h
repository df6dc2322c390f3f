#pragma once

#include <atomic>
#include <functional>
#include <mutex>

#include "store/commit/journal.h"
#include "store/commit/space_budget.h"
#include "store/data/flusher.h"

namespace dictfs::store {

// Admits changes and makes them durable. Thread-safe; call it without the metadata lock.
//
// Each commit is a cut at one instant: it closes the gate that edits pass, empties the write
// buffer, seals the metadata and opens the gate again. So whatever a crash leaves is a state that
// the store was once in, and data is never older than a rename that followed it. Then, while work
// goes on, the segments are synced, and only then the metadata that names their bytes.
class Committer {
 public:
  struct Parts {
    Directory& directory;
    Health& health;
    Reserve& reserve;
    SpaceBudget& budget;
    const EditTarget& target;
    WriteBuffer& buffer;
    Flusher& flusher;
    SegmentLog& log;
  };
  struct Hooks {
    std::function<void()> request_checkpoint;  // Soon, on another thread.
    std::function<void()> reclaim_space;       // Now.
  };
  Committer(const Parts& parts, const JournalTail& journal_tail, Hooks hooks);

  // Sets room aside for a change that adds `bytes`, or throws ENOSPC. Removals need none.
  SpaceBudget::Claim claim(uint64_t bytes);
  // Begins a change. Commits first if too much is pending.
  Edit edit();
  // Begins a change at an instant when all that was written is in the block map.
  Edit edit_settled();

  // Makes all finished changes durable, through the journal if they are few. Concurrent calls
  // share a flush.
  void sync();
  // The same, through the database, which also frees the memory that they take.
  void checkpoint();
  bool has_pending() const;

  // Replaces the database with a tightly packed copy. Does nothing if there is no room for one.
  void rewrite_database();
  // Brings the journal and the reserve to the size that they have in a quiet store.
  void relax();
  // The last commit. It leaves both of LMDB's roots with the same rows, so that damage which makes
  // LMDB choose the older one changes nothing.
  void finish();

 private:
  struct Cut {
    uint64_t number = 0;
    std::optional<Bytes> changes;  // Nothing if the journal cannot take them.
    std::optional<std::vector<SegmentPatch>> patches;
  };

  std::unique_lock<std::mutex> close_gate_settled();
  Cut make_cut();
  bool write_to_journal(const Cut& cut);
  void write_to_database(const Cut& cut);
  void commit_sealed();
  void relieve_pressure();

  Parts parts_;
  Metadata& metadata_;
  Hooks hooks_;
  std::atomic<uint64_t> cuts_begun_ = 0;
  std::mutex gate_;  // Taken after commit_mutex_ and before the metadata lock.

  std::mutex commit_mutex_;  // Guards all below.
  Journal journal_;
  uint64_t last_durable_cut_ = 0;
  bool sealed_is_durable_ = true;
  bool roots_differ_ = false;
};

}  // namespace dictfs::store
