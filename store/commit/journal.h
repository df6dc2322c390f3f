#pragma once

#include <atomic>
#include <memory>
#include <set>

#include "base/mutex.h"
#include "store/commit/journal_format.h"
#include "store/host/health.h"
#include "store/host/reserve.h"

namespace dictfs::store {

// Writes the journal. Its free slots are the room for all that the store has accepted and not
// written yet: they are the file's own blocks, so nobody else can take them. Thread-safe, but
// append() is for one thread at a time.
class Journal {
 public:
  // Goes on after `found`, which it makes durable, and wipes what a crash left beyond that.
  Journal(Directory& directory, Reserve& reserve, Health& health, uint64_t store_id,
          JournalMarks marks, const JournalContents& found);

  // Whether frames of that size are sure to fit.
  bool has_room(uint64_t bytes) const;
  // Grows the file until they are. False if the disk is too full for `purpose`.
  bool make_room(uint64_t bytes, Purpose purpose);
  uint64_t used_bytes() const { return used_bytes_; }
  uint64_t end() const { return end_; }

  // Does not wait for the disk. If it throws, the frame counts as not written.
  void append(const Frame& frame);
  // Makes the stream durable up to `position`. Concurrent calls share a flush.
  void sync(uint64_t position);

  // Frees the slots before `position`, once a commit has made them needless.
  void release(uint64_t position);
  // Cuts the file down to the room that `needed_bytes` returns, as far as the slots in use allow.
  // If there are none, no old frame stays in it.
  void trim(FunctionRef<uint64_t()> needed_bytes);

 private:
  void open_file() REQUIRES(mutex_);
  bool grow(uint64_t room_bytes, Purpose purpose) REQUIRES(mutex_);
  void write_stream(uint64_t position, ByteView bytes) REQUIRES(mutex_);
  void write_ahead() REQUIRES(mutex_);
  void recount() REQUIRES(mutex_);

  Directory& directory_;
  Reserve& reserve_;
  Health& health_;
  const uint64_t store_id_;
  std::atomic<uint64_t> end_;
  std::atomic<uint64_t> durable_end_;
  std::atomic<uint64_t> room_bytes_ = 0;
  std::atomic<uint64_t> used_bytes_ = 0;

  Mutex sync_mutex_;
  Mutex mutex_;
  std::shared_ptr<File> file_ GUARDED_BY(mutex_);
  // Slots are named by their place in the file.
  std::map<uint64_t, uint64_t> used_ GUARDED_BY(mutex_);  // By sequence.
  std::set<uint64_t> free_ GUARDED_BY(mutex_);
  uint64_t slot_count_ GUARDED_BY(mutex_) = 0;
  uint64_t written_slots_ GUARDED_BY(mutex_) = 0;  // Those after have never been written.
  uint64_t released_ GUARDED_BY(mutex_) = 0;       // The position before which nothing is needed.
  bool holds_frames_ GUARDED_BY(mutex_) = false;   // Old or new.
  bool is_appending_ GUARDED_BY(mutex_) = false;   // Or the last append failed.
  // Slots from this sequence on may lack their headers, since a write has failed.
  uint64_t headers_end_ GUARDED_BY(mutex_) = UINT64_MAX;
  uint64_t next_nonce_ GUARDED_BY(mutex_);
  Bytes scratch_ GUARDED_BY(mutex_);
};

}  // namespace dictfs::store
