#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>

#include "base/bytes.h"

namespace dictfs::codecs {

// Fills an encoder's output buffer. What does not fit is counted and dropped, so that an encoder
// need only ask now and then whether to give up.
class PayloadWriter {
 public:
  explicit PayloadWriter(MutableBytes out) : out_(out) {}

  void byte(size_t value) {
    if (size_ < out_.size()) out_[size_] = static_cast<uint8_t>(value);
    ++size_;
  }
  void bytes(ByteView values) {
    if (size_ + values.size() <= out_.size()) {
      std::copy_n(values.data(), values.size(), out_.data() + size_);
    }
    size_ += values.size();
  }
  // As ByteReader::varint() reads it.
  void varint(size_t value) {
    for (; value >= 0x80; value >>= 7) byte(value | 0x80);
    byte(value);
  }

  // Appends the low `count` bits of `value`, which has no others, from the lowest. Up to 32.
  void bits(uint64_t value, unsigned count) {
    held_ |= value << held_count_;
    for (held_count_ += count; held_count_ >= 8; held_count_ -= 8, held_ >>= 8) byte(held_);
  }
  // Pads with 0 bits. Call it between bits() and anything else.
  void end_bits() { bits(0, (8 - held_count_) % 8); }

  size_t size() const { return size_; }
  bool fits() const { return size_ <= out_.size(); }
  // What Method::encode returns.
  std::optional<size_t> result() const { return fits() ? std::optional(size_) : std::nullopt; }

 private:
  MutableBytes out_;
  size_t size_ = 0;
  uint64_t held_ = 0;
  unsigned held_count_ = 0;
};

}  // namespace dictfs::codecs
