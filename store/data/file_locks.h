#pragma once

#include <algorithm>
#include <condition_variable>
#include <vector>

#include "base/mutex.h"
#include "store/common/ids.h"

namespace dictfs::store {

// A lock for each file. No two files share one, so a long change to one holds up no other.
class FileLocks {
 public:
  class Held {
   public:
    // Takes both at once. They may be the same.
    Held(FileLocks& locks, InodeId first, InodeId second)
        : locks_(locks), first_(first), second_(second) {
      Lock lock(locks_.mutex_);
      while (std::ranges::any_of(locks_.held_, [&](InodeId id) { return is_mine(id); }))
        lock.wait(locks_.released_);
      locks_.held_.insert(locks_.held_.end(), {first, second});
    }
    Held(FileLocks& locks, InodeId id) : Held(locks, id, id) {}
    Held(const Held&) = delete;
    Held& operator=(const Held&) = delete;
    ~Held() {
      const Lock lock(locks_.mutex_);
      std::erase_if(locks_.held_, [&](InodeId id) { return is_mine(id); });
      locks_.released_.notify_all();
    }

   private:
    bool is_mine(InodeId id) const { return id == first_ || id == second_; }

    FileLocks& locks_;
    InodeId first_;
    InodeId second_;
  };

 private:
  Mutex mutex_;
  std::condition_variable released_;
  std::vector<InodeId> held_ GUARDED_BY(mutex_);
};

}  // namespace dictfs::store
