#pragma once

#include <atomic>
#include <optional>
#include <string>

#include "base/error.h"
#include "base/mutex.h"

namespace dictfs::store {

// Whether a store may still be changed. After a failed write or sync nobody knows what the disk
// holds, and a later sync could succeed without having written it, so failure is final.
// Thread-safe.
class Health {
 public:
  explicit Health(bool read_only) : read_only_(read_only) {}

  // Turns the store read-only and logs why. Only the first call counts.
  void fail(const Error& cause);
  // Nothing while all is well.
  std::optional<std::string> failure() const;
  bool writable() const { return !read_only_ && !failed_; }

  // Throws EROFS, with the reason, unless writable.
  void require_writable() const;
  // Throws EIO, with the reason, after a failure.
  void require_sound() const;

  // Runs a step that writes. A full disk is an ordinary outcome; any other error is a failure.
  template <typename Step>
  auto watch(Step step) {
    try {
      return step();
    } catch (const Error& error) {
      if (!error.is_out_of_space()) fail(error);
      throw;
    }
  }

  // Runs a sync, for which every error is a failure.
  template <typename Step>
  void watch_sync(Step step) {
    try {
      step();
    } catch (const Error& error) {
      fail(error);
      throw;
    }
  }

 private:
  void refuse_after_failure(int code) const;

  const bool read_only_;
  std::atomic<bool> failed_ = false;
  mutable Mutex mutex_;
  std::string reason_ GUARDED_BY(mutex_);
};

}  // namespace dictfs::store
