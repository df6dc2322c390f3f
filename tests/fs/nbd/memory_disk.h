#pragma once

#include <functional>
#include <mutex>
#include <string_view>

#include "base/serial.h"
#include "fs/nbd/disk.h"

namespace dictfs::fs::nbd {

class MemoryDisk final : public Disk {
 public:
  explicit MemoryDisk(Bytes initial) : content(std::move(initial)) {}

  uint64_t size_bytes() const override { return content.size(); }
  void read(uint64_t offset, size_t length, Bytes& out) override {
    const auto lock = begin("read", offset);
    ByteWriter(out).bytes(ByteView(content).subspan(offset, length));
  }
  void write(uint64_t offset, ByteView data) override {
    const auto lock = begin("write", offset);
    std::copy(data.begin(), data.end(), &content[offset]);
  }
  void zero(uint64_t offset, uint64_t length) override {
    const auto lock = begin("zero", offset);
    std::fill_n(&content[offset], length, 0);
  }
  void flush() override { begin("flush", 0); }
  // Claims that the first byte is data and the rest a hole.
  std::vector<DiskExtent> extents(uint64_t offset, uint64_t length, size_t max_extents) override {
    const auto lock = begin("extents", offset);
    std::vector<DiskExtent> found = {{1, false}, {length - 1, true}};
    found.resize(std::min(found.size(), max_extents));
    return found;
  }

  Bytes content;
  std::vector<std::string_view> calls;
  // Runs first in each call, which it may hold up or fail.
  std::function<void(std::string_view call, uint64_t offset)> before = [](auto, auto) {};

 private:
  std::unique_lock<std::mutex> begin(std::string_view call, uint64_t offset) {
    before(call, offset);
    std::unique_lock lock(mutex_);
    calls.push_back(call);
    return lock;
  }

  std::mutex mutex_;
};

}  // namespace dictfs::fs::nbd
