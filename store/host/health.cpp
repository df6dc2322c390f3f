#include "store/host/health.h"

#include <cerrno>

#include "base/log.h"

namespace dictfs::store {

void Health::fail(const Error& cause) {
  const Lock lock(mutex_);
  if (failed_) return;
  reason_ = cause.what();
  failed_ = true;
  log_error("the store is now read-only: {}; unmount it, see to the disk and run \"dictfs fsck\"",
            reason_);
}

std::optional<std::string> Health::failure() const {
  if (!failed_) return std::nullopt;
  const Lock lock(mutex_);
  return reason_;
}

void Health::refuse_after_failure(int code) const {
  if (const auto reason = failure()) {
    throw Error::refused(code, "the store turned read-only after an error: " + *reason);
  }
}

void Health::require_writable() const {
  if (read_only_) throw Error::refused(EROFS, "the store is open read-only");
  refuse_after_failure(EROFS);
}

void Health::require_sound() const {
  refuse_after_failure(EIO);
}

}  // namespace dictfs::store
