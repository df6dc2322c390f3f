#include "fs/nbd/file_disk.h"

#include <unistd.h>

#include <cerrno>
#include <thread>

#include "base/log.h"
#include "base/serial.h"
#include "base/text.h"
#include "fs/flags.h"

namespace dictfs::fs::nbd {
namespace {

constexpr auto kStampInterval = std::chrono::seconds(1);
// The kernel tells a mount of a close() a moment after the call has returned.
constexpr auto kClosePause = std::chrono::milliseconds(10);
constexpr int kCloseChecks = 50;

FileId find_or_make(Filesystem& filesystem, std::string_view path,
                    const FileDisk::Settings& settings) {
  filesystem.await_tree();
  const size_t name_start = path.rfind('/') + 1;
  const std::string_view name = path.substr(name_start);
  const FileId directory = filesystem.browser().resolve(path.substr(0, name_start)).id;
  if (const auto found = filesystem.browser().look_up(directory, name)) {
    if (!found->inode.is_regular()) throw Error::refused(EINVAL, "it is not a regular file");
    if (!found->id.is_live() && !settings.read_only) {
      throw Error::refused(EROFS, "it is in a snapshot; add --read-only");
    }
    return found->id;
  }
  if (settings.read_only) throw Error::refused(ENOENT, "the store has no such file");
  if (!settings.size_bytes) {
    throw Error::refused(ENOENT, "the store has no such file; give --size to make it");
  }
  return filesystem.names()
      .create(directory, name, {S_IFREG | S_IRUSR | S_IWUSR}, {geteuid(), getegid()})
      .id;
}

}  // namespace

FileDisk::FileDisk(Filesystem& filesystem, std::string_view path, const Settings& settings)
    : filesystem_(filesystem),
      store_(filesystem.store()),
      file_(find_or_make(filesystem, path, settings)) {
  take_from_other_front_ends();
  try {
    // From here on no receive can replace the tree, but one may have done so since the lookup.
    if (filesystem_.browser().resolve(path).id != file_)
      throw Error::refused(EBUSY, "the file has just been replaced; try again");
    const store::Inode inode = filesystem_.browser().status(file_).inode;
    size_bytes_ = inode.size;
    if (!settings.read_only) {
      require_none_of(kProtectingFlags, inode);
      store_.require_writable();
      grow_to(settings.size_bytes.value_or(0));
    }
    refresh_observer();
  } catch (...) {
    give_back();
    throw;
  }
}

FileDisk::~FileDisk() {
  give_back();
}

void FileDisk::take_from_other_front_ends() {
  if (!file_.is_live()) return;
  for (int checks = 1;; ++checks) {
    try {
      filesystem_.holds().begin_export(file_.inode);
      return;
    } catch (const Error&) {
      if (checks == kCloseChecks) throw;
    }
    std::this_thread::sleep_for(kClosePause);
  }
}

void FileDisk::give_back() noexcept {
  if (!file_.is_live()) return;
  const auto attempt = [&](auto step) {
    try {
      step();
    } catch (const std::exception& error) {
      log_error("inode {}: while ending its export: {}", number(file_.inode), error.what());
    }
  };
  // A rename or chmod through a mount has had the kernel store the time that it remembered.
  times_are_behind_ = next_stamp_.load() != Clock::time_point();
  attempt([&] { settle_times(); });
  // Before the file can be opened again.
  attempt([&] { refresh_observer(); });
  attempt([&] { filesystem_.holds().end_export(file_.inode); });
}

void FileDisk::grow_to(uint64_t size_bytes) {
  if (size_bytes <= size_bytes_) return;
  store_.resize(file_.inode, size_bytes, store::Resize::grow_only, store::Times::update);
  size_bytes_ = size_bytes;
  filesystem_.tell_observer(
      [&](CacheObserver& observer) { observer.size_grew(file_, size_bytes); });
  store_.sync();
}

// A kernel that caches writes believes its own size and times for as long as it keeps the inode,
// and it keeps the inode for as long as it remembers one of its names.
void FileDisk::refresh_observer() {
  if (!file_.is_live()) return;
  filesystem_.tell_observer([&](CacheObserver& observer) {
    observer.content_changed(file_);
    Browser& browser = filesystem_.browser();
    for (const Browser::Name& name : browser.names_of(browser.status(file_))) {
      observer.name_changed(name.directory, name.name);
    }
  });
}

void FileDisk::read(uint64_t offset, size_t length, Bytes& out) {
  const size_t end = out.size() + length;
  store_.read(file_, offset, length, [&](std::span<const ByteView> views) {
    for (const ByteView view : views) ByteWriter(out).bytes(view);
  });
  if (out.size() != end) throw Error::corruption("the file has become shorter than its export");
}

void FileDisk::write(uint64_t offset, ByteView data) {
  store_.write(changeable(file_), offset, data, times_for_change());
}

void FileDisk::zero(uint64_t offset, uint64_t length) {
  store_.zero(changeable(file_), offset, length, times_for_change());
}

store::Times FileDisk::times_for_change() {
  const Clock::time_point now = Clock::now();
  if (now < next_stamp_.load()) {
    times_are_behind_ = true;
    return store::Times::keep;
  }
  next_stamp_ = now + kStampInterval;
  return store::Times::update;
}

void FileDisk::settle_times() {
  if (!times_are_behind_.exchange(false)) return;
  filesystem_.attributes().change(file_, {.modified = store::Timestamp::now()});
}

void FileDisk::flush() {
  settle_times();
  store_.sync();
}

std::vector<DiskExtent> FileDisk::extents(uint64_t offset, uint64_t length, size_t max_extents) {
  using store::Content;
  std::vector<DiskExtent> found;
  const uint64_t end = offset + length;
  for (bool hole = true; offset < end && found.size() < max_extents; hole = !hole) {
    const uint64_t next = store_.find(file_, hole ? Content::data : Content::hole, offset, end);
    if (next > offset) found.push_back({next - offset, hole});
    offset = next;
  }
  return found;
}

}  // namespace dictfs::fs::nbd
