#pragma once

#include <cstdint>
#include <vector>

#include "base/bytes.h"

namespace dictfs::fs::nbd {

struct DiskExtent {
  uint64_t length_bytes = 0;
  bool hole = false;
};

// What the server needs from an export. Thread-safe; ranges are unaligned but within size_bytes().
// Failures are thrown as Error.
class Disk {
 public:
  virtual ~Disk() = default;

  virtual uint64_t size_bytes() const = 0;
  virtual void read(uint64_t offset, MutableBytes out) = 0;
  virtual void write(uint64_t offset, ByteView data) = 0;
  // Makes the range read as zeros and frees its whole pages.
  virtual void zero(uint64_t offset, uint64_t length) = 0;
  // Makes every finished write durable.
  virtual void flush() = 0;
  // Consecutive extents from `offset`: at least one, at most `max_extents`, within `length`.
  virtual std::vector<DiskExtent> extents(uint64_t offset, uint64_t length, size_t max_extents) = 0;
};

}  // namespace dictfs::fs::nbd
