#pragma once

#include <deque>

#include "store/host/workers.h"
#include "store/remote/vault.h"

namespace dictfs::store::remote {

// Fetches ranges of objects, several at a time, and keeps the latest in memory. A reader waits only
// for the requests that bring its own bytes. Thread-safe.
class RangeCache {
 public:
  // The most that one request fetches.
  static constexpr uint64_t kBlockBytes = 4 * kMiB;
  static constexpr uint64_t kCapacityBytes = 48 * kMiB;

  // `explain_absence` may throw a better reason for a missing object than damage.
  RangeCache(Vault& vault, std::function<void()> explain_absence);
  ~RangeCache();

  // The range must lie in the object.
  void read(const Object& object, uint64_t offset, MutableBytes out);
  void prefetch(const Object& object, uint64_t offset, uint64_t length);
  void drop(const Object& object);

 private:
  using Clock = std::chrono::steady_clock;
  using Place = std::pair<ObjectId, uint64_t>;  // A piece.
  struct Range {
    ObjectId object;
    uint64_t first;
    uint64_t end;
  };
  enum class Need { now, later };
  struct Fetch;
  using Fetches = std::vector<std::shared_ptr<Fetch>>;

  // Returns the fetches that cover the range, in order, and those of them that are new.
  std::pair<Fetches, Fetches> cover(const Object& object, uint64_t offset, uint64_t length,
                                    Need need);
  std::shared_ptr<Fetch> add(const Object& object, uint64_t first, uint64_t end) REQUIRES(mutex_);
  void evict_one() REQUIRES(mutex_);
  void post(const std::shared_ptr<Fetch>& fetch);
  void run(Fetch& fetch);
  void get(Fetch& fetch);

  Vault& vault_;
  const std::function<void()> explain_absence_;
  Mutex mutex_;
  std::map<Place, std::shared_ptr<Fetch>> fetches_ GUARDED_BY(mutex_);  // By their last pieces.
  std::deque<std::shared_ptr<Fetch>> arrivals_ GUARDED_BY(mutex_);      // The oldest first.
  // What was read whole and then dropped. A stream that steps back must not fetch it ahead again.
  std::deque<Range> used_up_ GUARDED_BY(mutex_);
  uint64_t held_bytes_ GUARDED_BY(mutex_) = 0;
  // After a request has used up its time, the next ones fail at once for a moment.
  std::optional<Error> outage_ GUARDED_BY(mutex_);
  Clock::time_point outage_end_ GUARDED_BY(mutex_);
  WorkerPool workers_;
};

}  // namespace dictfs::store::remote
