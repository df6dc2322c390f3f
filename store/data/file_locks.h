#pragma once

#include <condition_variable>
#include <list>

#include "base/mutex.h"
#include "store/common/ids.h"

namespace dictfs::store {

// A lock for each file, granted in the order of asking. No two files share one, so a long change to
// one holds up no other.
class FileLocks {
  struct Request {
    InodeId first;
    InodeId second;
    std::condition_variable granted;

    bool names(InodeId id) const { return id == first || id == second; }
  };
  using Requests = std::list<Request>;

 public:
  class Held {
   public:
    // Takes both at once. They may be the same.
    Held(FileLocks& locks, InodeId first, InodeId second);
    Held(FileLocks& locks, InodeId id) : Held(locks, id, id) {}
    Held(const Held&) = delete;
    Held& operator=(const Held&) = delete;
    ~Held();

   private:
    FileLocks& locks_;
    Requests::iterator request_;
  };

  // Whether somebody is waiting for the file's lock.
  bool is_awaited(InodeId id);

 private:
  bool is_first(Requests::iterator request) REQUIRES(mutex_);

  Mutex mutex_;
  Requests requests_ GUARDED_BY(mutex_);  // Granted or not, the oldest first.
};

}  // namespace dictfs::store
