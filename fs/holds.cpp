#include "fs/holds.h"

#include <algorithm>
#include <cerrno>

namespace dictfs::fs {
namespace {

Error exported_error() {
  return Error::refused(EBUSY, "the file is being served as a block device");
}

}  // namespace

Holds::Users Holds::users_of(InodeId inode) {
  const std::lock_guard lock(mutex_);
  const auto found = users_.find(inode);
  return found == users_.end() ? Users() : found->second;
}

void Holds::retain(FileId file) {
  if (!file.is_live()) return;
  const std::lock_guard lock(mutex_);
  ++users_[file.inode].holds;
}

void Holds::release(FileId file, uint64_t count) {
  if (!file.is_live()) return;
  std::unique_lock lock(mutex_);
  const auto found = users_.find(file.inode);
  if (found == users_.end()) return;
  Users& users = found->second;
  users.holds -= std::min(users.holds, count);
  if (users.holds > 0) return;
  const bool orphaned = users.orphaned || users.unnamed;
  users_.erase(found);
  lock.unlock();
  // Otherwise it stays on the store's list of orphans, for the next open.
  if (orphaned && store_.writable()) store_.erase(file.inode);
}

void Holds::orphan(InodeId inode) {
  {
    const std::lock_guard lock(mutex_);
    Users& users = users_[inode];
    users.orphaned = true;
    ++users.holds;
  }
  release({inode});
}

void Holds::retain_unnamed(InodeId inode) {
  const std::lock_guard lock(mutex_);
  users_[inode] = {.holds = 1, .unnamed = true};
}

bool Holds::is_unnamed(InodeId inode) {
  return users_of(inode).unnamed;
}

void Holds::note_named(InodeId inode) {
  const std::lock_guard lock(mutex_);
  users_.at(inode).unnamed = false;
}

void Holds::open(FileId file, bool writing) {
  if (writing) {
    changeable(file);
    store_.require_writable();
  }
  if (!file.is_live()) return;
  std::unique_lock lock(mutex_);
  writers_admitted_.wait(lock, [&] { return !writing || !bars_writers_; });
  Users& users = users_[file.inode];
  if (users.exported) throw exported_error();
  ++users.holds;
  ++users.opens;
  users.writers += writing ? 1 : 0;
}

void Holds::close(FileId file, bool writing) {
  if (!file.is_live()) return;
  {
    const std::lock_guard lock(mutex_);
    Users& users = users_.at(file.inode);
    --users.opens;
    if (writing && --users.writers == 0) {
      users.cached_while_written = false;
      users.protected_bytes.reset();
    }
  }
  release(file);
}

bool Holds::has_writers(FileId file) {
  return file.is_live() && users_of(file.inode).writers > 0;
}

bool Holds::is_open(FileId file) {
  return file.is_live() && users_of(file.inode).opens > 0;
}

std::vector<FileId> Holds::files_with_writers() {
  const std::lock_guard lock(mutex_);
  std::vector<FileId> files;
  for (const auto& [inode, users] : users_) {
    if (users.writers > 0) files.push_back({inode});
  }
  return files;
}

bool Holds::is_held(InodeId inode) {
  return inode == InodeId::root || users_of(inode).holds > 0;
}

bool Holds::try_to_bar_writers() {
  const std::lock_guard lock(mutex_);
  bars_writers_ = std::ranges::none_of(
      users_, [](const auto& entry) { return entry.second.writers > 0 || entry.second.exported; });
  return bars_writers_;
}

void Holds::admit_writers() {
  const std::lock_guard lock(mutex_);
  bars_writers_ = false;
  writers_admitted_.notify_all();
}

void Holds::protect(InodeId inode, uint64_t size_bytes, bool anew) {
  const std::lock_guard lock(mutex_);
  const auto found = users_.find(inode);
  if (found == users_.end() || found->second.writers == 0) return;
  if (anew || !found->second.protected_bytes) found->second.protected_bytes = size_bytes;
}

std::optional<uint64_t> Holds::protected_bytes(InodeId inode) {
  return users_of(inode).protected_bytes;
}

void Holds::note_cached_read(FileId file) {
  if (!file.is_live()) return;
  const std::lock_guard lock(mutex_);
  const auto found = users_.find(file.inode);
  if (found != users_.end() && found->second.writers > 0) found->second.cached_while_written = true;
}

bool Holds::was_cached_while_written(InodeId inode) {
  return users_of(inode).cached_while_written;
}

void Holds::begin_export(InodeId inode) {
  std::unique_lock lock(mutex_);
  writers_admitted_.wait(lock, [&] { return !bars_writers_; });
  Users& users = users_[inode];
  if (users.exported) throw exported_error();
  if (users.opens > 0)
    throw Error::refused(EBUSY, "the file is open through the mount; close it first");
  users.exported = true;
  ++users.holds;
}

void Holds::end_export(InodeId inode) {
  {
    const std::lock_guard lock(mutex_);
    users_.at(inode).exported = false;
  }
  release({inode});
}

void Holds::require_not_exported(InodeId inode) {
  if (users_of(inode).exported) throw exported_error();
}

}  // namespace dictfs::fs
