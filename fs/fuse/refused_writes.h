#pragma once

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <mutex>
#include <unordered_map>

#include "base/function_ref.h"
#include "fs/holds.h"

namespace dictfs::fs::fuse {

// Remembers the files of which the kernel holds more than the store, because a write that it had
// acknowledged was refused when it arrived. Thread-safe, and takes no lock while there are none.
//
// The kernel can be told to drop such pages. But while it caches writes, only a truncation makes it
// take a smaller size. When the last writer has gone, there are two ways out:
// - A thread of this process *shrinks* the inode, by truncating the file through the mount. That
//   changes nothing in the store, and suits readers, but needs a path and the right to write.
// - The inode is *superseded*: the file gets a new generation, and requests about it get ESTALE
//   until a look-up has brought that to the kernel. The kernel then makes a new inode for all the
//   file's names, and fails the descriptors that are still open on the old one with EIO.
class RefusedWrites {
 public:
  explicit RefusedWrites(Holds& holds) : holds_(holds) {}

  // `end` is the offset at which the write would have ended. Returns the errno to reply with.
  int note(InodeId inode, uint64_t end, int code);
  // The kernel has set the size, so the two agree on it again.
  void note_resize(InodeId inode);

  // The errno of the last refusal, until a writer has knowingly gone on; else 0. Meanwhile pages
  // beyond a gap are refused too, or a failed copy could get its full size, with zeros inside.
  int standing_error(FileId file);
  // A writer is about to write. Returns the errno to stop it with, if `can_be_told` and no writer
  // has been told this way yet; else 0, and it goes on.
  int before_write(FileId file, bool can_be_told);
  // Whether the kernel may have pages that the store has not.
  bool has_stale_pages(FileId file);
  // Calls `drop` if so, without the lock.
  void drop_stale_pages(FileId file, FunctionRef<void()> drop);

  // Whether the kernel may differ from the store in any way.
  bool is_pending(FileId file);
  // To be called when a writer has closed a file that has this size in the store. True if that was
  // the last writer and the kernel's size is too large. The inode is then outdated, and the caller
  // goes on to end_outdated().
  bool settle(InodeId inode, uint64_t size_bytes);
  void set_shrinker(InodeId inode, pid_t thread);
  bool is_shrinker(FileId file, pid_t thread);
  // Supersedes the inode unless it was shrunk.
  void end_outdated(InodeId inode, bool was_shrunk);
  // For a file that has been changed or removed behind the kernel's back.
  void supersede(InodeId inode);
  bool is_superseded(FileId file);

  // The kernel tells of a close() after it has returned. This waits a moment for one that may be on
  // its way, if the file's size depends on it, and then for end_outdated().
  void await_settling(FileId file, uint64_t size_bytes);
  // Whether the kernel's inode has the wrong size and no writer. It must not get one.
  bool is_outdated(FileId file);

  struct Standing {
    uint8_t generation = 0;
    bool is_in_doubt = false;  // The kernel must not cache the file's status.
  };
  // Safe under the metadata lock.
  Standing standing(FileId file);
  // An entry with this generation is on its way to the kernel.
  void note_entry(FileId file, uint8_t generation);

 private:
  using Clock = std::chrono::steady_clock;
  enum class State { current, outdated, superseded };
  struct Record {
    uint64_t refused_end = 0;  // 0 once settled.
    Clock::time_point refused_at;
    int error = 0;
    bool is_told = false;
    uint8_t generation = 0;  // Lasts as long as the mount, as two look-ups must not differ in it.
    bool has_stale_pages = false;
    State state = State::current;
    pid_t shrinker = 0;
  };

  // Returns use(record) under the lock, or a default value if the file has no record.
  template <typename Use>
  auto with_record(FileId file, Use use);

  Holds& holds_;
  std::atomic<bool> has_records_ = false;
  std::mutex mutex_;  // Taken before that of Holds.
  std::condition_variable settled_;
  std::unordered_map<InodeId, Record> records_;
};

}  // namespace dictfs::fs::fuse
