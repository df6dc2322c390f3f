// Locks that Clang's thread-safety analysis can follow. docs/design.md gives their order.
#pragma once

#include <pthread.h>

#include <chrono>
#include <condition_variable>
#include <mutex>

#ifdef __clang__
#define DICTFS_LOCKING(attribute) __attribute__((attribute))
#else
#define DICTFS_LOCKING(attribute)
#endif
#define GUARDED_BY(mutex) DICTFS_LOCKING(guarded_by(mutex))
#define REQUIRES(...) DICTFS_LOCKING(requires_capability(__VA_ARGS__))

namespace dictfs {

class DICTFS_LOCKING(capability("mutex")) Mutex {
 public:
  // For a lambda that runs while its maker holds the lock, which the analysis cannot see.
  void assume_held() const DICTFS_LOCKING(assert_capability(this)) {}

 private:
  friend class Lock;
  std::mutex mutex_;
};

class DICTFS_LOCKING(scoped_lockable) Lock {
 public:
  explicit Lock(Mutex& mutex) DICTFS_LOCKING(acquire_capability(mutex)) : lock_(mutex.mutex_) {}
  ~Lock() DICTFS_LOCKING(release_capability()) {}  // NOLINT(modernize-use-equals-default)

  void unlock() DICTFS_LOCKING(release_capability()) { lock_.unlock(); }
  void lock() DICTFS_LOCKING(acquire_capability()) { lock_.lock(); }
  // These may return for no reason. The second returns false once `deadline` has passed.
  void wait(std::condition_variable& event) { event.wait(lock_); }
  bool wait(std::condition_variable& event, std::chrono::steady_clock::time_point deadline) {
    return event.wait_until(lock_, deadline) == std::cv_status::no_timeout;
  }

 private:
  std::unique_lock<std::mutex> lock_;
};

// A reader-writer lock at which new readers queue behind a waiting writer, where std::shared_mutex
// would let them starve it. So a thread must not take it twice, even to read.
class SharedMutex {
 public:
  SharedMutex() = default;
  SharedMutex(const SharedMutex&) = delete;
  SharedMutex& operator=(const SharedMutex&) = delete;

  void lock() { pthread_rwlock_wrlock(&lock_); }
  void unlock() { pthread_rwlock_unlock(&lock_); }
  void lock_shared() { pthread_rwlock_rdlock(&lock_); }
  void unlock_shared() { pthread_rwlock_unlock(&lock_); }

 private:
  pthread_rwlock_t lock_ = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;
};

}  // namespace dictfs
