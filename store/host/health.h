#pragma once

#include <atomic>
#include <optional>
#include <string>

#include "base/error.h"
#include "base/function_ref.h"
#include "base/mutex.h"
#include "store/host/health_record.h"

namespace dictfs::store {

// Whether a store may still be changed. After a failed write or sync nobody knows what the disk
// holds, and a later sync could succeed without having written it, so failure is final.
// It also counts errors and healing. Thread-safe.
class Health {
 public:
  explicit Health(bool read_only) : read_only_(read_only) {}
  // Takes up the counts in the store's folder, and saves them there unless it is read-only.
  Health(bool read_only, Directory& directory);

  HealthRecord record() const;
  void change_record(FunctionRef<void(HealthRecord&)> change);
  // Counts an error if it is damage.
  void note(const Error& error, uint64_t HealthRecord::Errors::*count);
  // Counts one file of the store.
  void note_healed(uint64_t blocks);
  // Writes the record if it has changed. Works after a failure too, and never throws an Error.
  void save_record();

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
  HealthRecord record_ GUARDED_BY(mutex_);
  Directory* const directory_ = nullptr;
  Mutex save_mutex_;
  HealthRecord saved_ GUARDED_BY(save_mutex_);
};

}  // namespace dictfs::store
