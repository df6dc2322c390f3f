// Lets kernels, which take whole records only, work on bytes of any length.
#pragma once

#include <algorithm>
#include <array>

#include "codecs/vector/kernels.h"

namespace dictfs::codecs {

// Room for a page and the slack that kernels need.
using PageScratch = std::array<uint8_t, kPageBytes + kSlackBytes>;

// Copies `bytes` to the start of `scratch` and clears the slack after them.
void copy_with_slack(ByteView bytes, MutableBytes scratch);

// The length of the whole records at the start of `size_bytes` bytes.
constexpr size_t whole_record_bytes(size_t size_bytes) {
  return size_bytes - size_bytes % kRecordBytes;
}

// Up to one record's bytes, then `padding` to the end of the record and for one byte more.
class PaddedRecord {
 public:
  explicit PaddedRecord(ByteView start, uint8_t padding = 0) {
    bytes_.fill(padding);
    copy_bytes(start, bytes_.data());
  }

  ByteView view() const { return ByteView(bytes_).first(kRecordBytes); }

 private:
  std::array<uint8_t, kRecordBytes + 1> bytes_;
};

}  // namespace dictfs::codecs
