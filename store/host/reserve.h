#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <vector>

#include "base/mutex.h"
#include "store/host/directory.h"

namespace dictfs::store {

// What a write is for, which decides how much of the reserve it may have.
enum class Purpose {
  growth,    // Only what the reserve has beyond its goal.
  recovery,  // All of it: this write deletes, compacts or commits, and so ends a full disk.
};

// Spare files whose blocks the store owns. On a full disk a spare becomes the next segment, and a
// dead segment becomes a spare, so that no block passes through the host, where another program
// could take it. Thread-safe.
class Reserve {
 public:
  // `segment_bytes` is the size of a whole segment file.
  Reserve(Directory& directory, uint64_t segment_bytes)
      : directory_(directory), segment_bytes_(segment_bytes) {}

  // Before all other calls, once the size of the store's segments is known.
  void fit_to(uint64_t segment_bytes) { segment_bytes_ = segment_bytes; }
  // What hold() sets as its goal.
  uint64_t goal_for(uint64_t store_bytes) const;
  // Takes over the spares that the last writer left.
  void adopt_files();
  // Sets the goal to what compaction needs in a store of that size, and grows to it. False if the
  // host has no room for that.
  bool hold(uint64_t store_bytes);
  // Whether the disk has been found full, and has not had ample room since.
  bool is_tight() const { return is_tight_; }
  void note_full() { is_tight_ = true; }
  uint64_t surplus_bytes() const;

  // Gives the largest spare that `purpose` may have the name `name`. False if there is none.
  bool take(const std::string& name, Purpose purpose);
  // Removes a file, or while the disk is tight keeps it as a spare if it owns all its blocks.
  void recycle(const std::string& name);
  // The last resort, for a file that cannot be a spare. Runs `write`, and again with more and more
  // of the reserve handed back to the host while it finds the disk full.
  void spend_on(Purpose purpose, const std::function<void()>& write);
  // Under a strict quota, holding blocks protects nothing and running into the limit fails every
  // write. Gives them all back and returns true if the store has met such a quota.
  bool release_under_quota();

  // Hands back what a disk with ample room makes needless.
  void relax();
  // Leaves the spares behind, empty of old data, if the disk is tight.
  void close();

 private:
  struct Spare {
    std::unique_ptr<File> file;
    std::string name;  // Empty while it has none. It then does not count in the store's size.
    uint64_t bytes = 0;
  };

  // As fits(), and takes note of a strict quota.
  bool attempt(const std::function<void()>& write);
  bool grow() REQUIRES(mutex_);
  bool has_ample_room() REQUIRES(mutex_);
  std::string free_name() const REQUIRES(mutex_);
  void drop_last() REQUIRES(mutex_);
  void recount() REQUIRES(mutex_);

  Directory& directory_;
  uint64_t segment_bytes_;
  std::atomic<uint64_t> goal_bytes_ = 0;
  std::atomic<uint64_t> held_bytes_ = 0;
  std::atomic<bool> is_tight_ = false;
  std::atomic<bool> is_under_quota_ = false;
  Mutex mutex_;
  std::vector<Spare> spares_ GUARDED_BY(mutex_);  // The largest first.
};

}  // namespace dictfs::store
