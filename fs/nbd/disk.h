#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "base/bytes.h"

namespace dictfs::fs::nbd {

struct DiskExtent {
  uint64_t length_bytes = 0;
  bool hole = false;

  bool operator==(const DiskExtent&) const = default;
};

// What the server needs from an export. Thread-safe; ranges are unaligned, but not empty and within
// size_bytes(). Failures are thrown as Error.
class Disk {
 public:
  virtual ~Disk() = default;

  virtual uint64_t size_bytes() const = 0;
  // Appends the range to `out`; after a failure, perhaps a part of it.
  virtual void read(uint64_t offset, size_t length, Bytes& out) = 0;
  virtual void write(uint64_t offset, ByteView data) = 0;
  // Makes the range read as zeros and frees its whole pages.
  virtual void zero(uint64_t offset, uint64_t length) = 0;
  // Makes every finished write durable.
  virtual void flush() = 0;
  // Consecutive extents from `offset`: at least one, at most `max_extents`, within `length`.
  virtual std::vector<DiskExtent> extents(uint64_t offset, uint64_t length, size_t max_extents) = 0;
};

// Of a server's exports, the first also answers to the empty name.
struct Export {
  std::string name;
  Disk* disk = nullptr;
  bool read_only = false;
};

}  // namespace dictfs::fs::nbd
