#pragma once

#include <atomic>
#include <chrono>
#include <optional>

#include "fs/filesystem.h"
#include "fs/nbd/disk.h"

namespace dictfs::fs::nbd {

// A regular file as a disk. While this lives, no other front end can open or resize the file.
class FileDisk final : public Disk {
 public:
  struct Settings {
    // Makes a missing file and grows a shorter one. A longer one stays as it is.
    std::optional<uint64_t> size_bytes;
    bool read_only = false;
  };
  // `path` leads from the root. Throws a refusal that names the cause and the next step.
  FileDisk(Filesystem& filesystem, std::string_view path, const Settings& settings);
  FileDisk(const FileDisk&) = delete;
  FileDisk& operator=(const FileDisk&) = delete;
  // Flushes nothing.
  ~FileDisk() override;

  uint64_t size_bytes() const override { return size_bytes_; }
  void read(uint64_t offset, size_t length, Bytes& out) override;
  void write(uint64_t offset, ByteView data) override;
  void zero(uint64_t offset, uint64_t length) override;
  void flush() override;
  std::vector<DiskExtent> extents(uint64_t offset, uint64_t length, size_t max_extents) override;

 private:
  using Clock = std::chrono::steady_clock;

  void take_from_other_front_ends();
  void give_back() noexcept;
  void grow_to(uint64_t size_bytes);
  store::Times times_for_change();
  void settle_times();
  void refresh_observer();

  Filesystem& filesystem_;
  store::Store& store_;
  const FileId file_;
  uint64_t size_bytes_ = 0;
  // Most changes leave the inode's times alone, as setting them would add a row to each.
  std::atomic<Clock::time_point> next_stamp_{};
  std::atomic<bool> times_are_behind_ = false;
};

}  // namespace dictfs::fs::nbd
