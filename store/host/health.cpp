#include "store/host/health.h"

#include <cerrno>
#include <utility>

#include "base/log.h"

namespace dictfs::store {

Health::Health(bool read_only, Directory& directory)
    : read_only_(read_only),
      record_(read_health_record(directory)),
      directory_(read_only ? nullptr : &directory),
      saved_(record_) {}

HealthRecord Health::record() const {
  const Lock lock(mutex_);
  return record_;
}

void Health::change_record(FunctionRef<void(HealthRecord&)> change) {
  const Lock lock(mutex_);
  change(record_);
}

void Health::note(const Error& error, uint64_t HealthRecord::Errors::*count) {
  if (error.kind() == Error::Kind::refused || !is_damage(error)) return;
  change_record([&](HealthRecord& record) { ++(record.errors.*count); });
}

void Health::note_healed(uint64_t blocks) {
  change_record([&](HealthRecord& record) {
    ++record.healed_files;
    record.healed_blocks += blocks;
  });
}

void Health::save_record() {
  if (directory_ == nullptr) return;
  const Lock saving(save_mutex_);
  // One that cannot be written is tried again only with the next change.
  const HealthRecord now = record();
  if (std::exchange(saved_, now) != now) write_health_record(*directory_, now);
}

void Health::fail(const Error& cause) {
  const Lock lock(mutex_);
  if (failed_) return;
  reason_ = cause.what();
  failed_ = true;
  ++record_.errors.write;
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
