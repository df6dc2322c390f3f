#pragma once

#include <atomic>
#include <chrono>
#include <functional>

#include "store/commit/journal.h"
#include "store/meta/metadata.h"

namespace dictfs::store {

// Cuts the store's state into the journal. Thread-safe; call it without the metadata lock.
//
// A cut takes, at one instant, the rows and the buffered pages that have changed since the last.
// So whatever a crash leaves is a state that the store was once in, and no cut waits for a page to
// be compressed. Rows only ever name segment bytes that are durable already.
class Syncer {
 public:
  Syncer(Metadata& metadata, WriteBuffer& buffer, Journal& journal, Health& health,
         JournalMarks marks)
      : metadata_(metadata),
        buffer_(buffer),
        journal_(journal),
        health_(health),
        covered_end_(marks.rows_from) {}

  // Makes all finished changes durable: one write and one flush.
  void sync();
  // While programs are calling sync(), has a writer sync its own pages, so that the next sync()
  // finds little left to do.
  void note_write();
  // The most that all changes so far still take in the journal.
  uint64_t unwritten_bytes() const;

  // Whether there are changes or frames that no commit has covered.
  bool has_unreleased() const { return unwritten_bytes() > 0 || journal_.end() > covered_end_; }

  struct Frozen {
    JournalMarks marks;       // Where a replay begins once the frozen layer is committed.
    bool is_durable = false;  // Or else the journal is full, and the commit has to stand alone.
    uint64_t cut = 0;
  };
  // Cuts, and makes all rows so far the frozen layer, which must be empty. `at_cut` sees the state
  // that is cut, under the metadata lock.
  using CutObserver = std::function<void(MetadataReader&)>;
  Frozen freeze(const CutObserver& at_cut = {});
  // To be called when that layer is committed.
  void release(const Frozen& frozen);

 private:
  using Clock = std::chrono::steady_clock;

  void cut(Transaction& rows) REQUIRES(mutex_);
  uint64_t write() REQUIRES(mutex_);
  uint64_t cut_and_write();

  Metadata& metadata_;
  WriteBuffer& buffer_;
  Journal& journal_;
  Health& health_;
  std::atomic<Clock::time_point> last_sync_{};
  std::atomic<uint64_t> frame_bytes_ = 0;
  std::atomic<uint64_t> covered_end_;

  Mutex mutex_;
  Frame frame_ GUARDED_BY(mutex_);  // Cut and not written. Later cuts join it.
  uint64_t cut_count_ GUARDED_BY(mutex_) = 0;
};

}  // namespace dictfs::store
