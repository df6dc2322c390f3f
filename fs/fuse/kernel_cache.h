#pragma once

#include <atomic>
#include <cstdint>

#include "base/function_ref.h"
#include "fs/filesystem.h"

struct fuse_session;

namespace dictfs::fs::fuse {

class RefusedWrites;
class RequestLoop;

// Keeps the kernel's cache honest, and gets written data out of it. Thread-safe.
class KernelCache final : public CacheObserver {
 public:
  explicit KernelCache(RefusedWrites& refused_writes) : refused_writes_(refused_writes) {}

  void attach(fuse_session* session, RequestLoop& loop);
  void set_protocol(unsigned minor_version);

  void status_changed(FileId file) override;
  void content_changed(FileId file) override;
  void size_grew(FileId file, uint64_t size_bytes) override;
  void name_changed(FileId directory, std::string_view name) override;
  void file_replaced(FileId file) override;

  // Has the kernel send the range's dirty pages, and waits until they are in the store. It drops
  // the range's clean pages too. False if the mount is too busy to be sure.
  bool write_back(FileId file, uint64_t offset, uint64_t end);

  // After an asynchronous direct write, the kernel keeps the pages that a reader has fetched since
  // the write began. This drops the range's pages, and calls `reply` after that if it is safe.
  void finish_direct_write(FileId file, uint64_t offset, size_t length, FunctionRef<void()> reply);

  // Counts something for as long as it lives.
  class Tally {
   public:
    explicit Tally(std::atomic<int>& count) : count_(count) { ++count_; }
    Tally(const Tally&) = delete;
    Tally& operator=(const Tally&) = delete;
    ~Tally() { --count_; }

   private:
    std::atomic<int>& count_;
  };
  Tally count_write() { return Tally(writes_); }

 private:
  bool becomes_quiet() const;

  RefusedWrites& refused_writes_;
  fuse_session* session_ = nullptr;
  RequestLoop* loop_ = nullptr;
  std::atomic<bool> invalidation_waits_ = false;
  std::atomic<int> writes_ = 0;
  std::atomic<int> held_replies_ = 0;
};

}  // namespace dictfs::fs::fuse
