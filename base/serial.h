// Little-endian integers and LEB128 varints: the encodings of every stored structure.
#pragma once

#include <cstdint>
#include <limits>

#include "base/bytes.h"
#include "base/error.h"

namespace dictfs {

// Fills `field` with `value`, little-endian.
inline void put_fixed(MutableBytes field, uint64_t value) {
  for (size_t i = 0; i < field.size(); ++i) field[i] = static_cast<uint8_t>(value >> 8 * i);
}

// Appends to a buffer that the caller owns.
class ByteWriter {
 public:
  explicit ByteWriter(Bytes& out) : out_(out) {}

  void fixed(uint64_t value, size_t width_bytes) {
    for (size_t i = 0; i < width_bytes; ++i) out_.push_back(static_cast<uint8_t>(value >> 8 * i));
  }
  void byte(uint8_t value) { out_.push_back(value); }
  void varint(uint64_t value) {
    for (; value >= 0x80; value >>= 7) out_.push_back(static_cast<uint8_t>(value | 0x80));
    out_.push_back(static_cast<uint8_t>(value));
  }
  void signed_varint(int64_t value) {
    varint(static_cast<uint64_t>(value) << 1 ^ static_cast<uint64_t>(value >> 63));
  }
  void bytes(ByteView value) { out_.insert(out_.end(), value.begin(), value.end()); }
  void sized_bytes(ByteView value) {
    varint(value.size());
    bytes(value);
  }

 private:
  Bytes& out_;
};

// Consumes untrusted bytes. Throws a corruption error rather than read past the end.
class ByteReader {
 public:
  explicit ByteReader(ByteView in) : in_(in) {}

  bool done() const { return in_.empty(); }
  size_t remaining() const { return in_.size(); }

  ByteView bytes(uint64_t count) {
    require(count <= in_.size(), "stored value ends early");
    const ByteView taken = in_.first(count);
    in_ = in_.subspan(count);
    return taken;
  }
  ByteView sized_bytes() { return bytes(varint()); }
  ByteView rest() { return bytes(in_.size()); }
  uint8_t byte() { return bytes(1)[0]; }
  uint64_t fixed(size_t width_bytes) {
    const ByteView taken = bytes(width_bytes);
    uint64_t value = 0;
    for (size_t i = 0; i < width_bytes; ++i) value |= uint64_t{taken[i]} << 8 * i;
    return value;
  }
  uint64_t varint(uint64_t limit = std::numeric_limits<uint64_t>::max()) {
    uint64_t value = 0;
    for (unsigned shift = 0;; shift += 7) {
      const uint8_t next = byte();
      require(shift < 63 || next <= 1, "stored number is too long");
      value |= uint64_t{next & 0x7fU} << shift;
      if (next < 0x80) break;
    }
    require(value <= limit, "stored number is out of range");
    return value;
  }
  uint32_t varint32() { return static_cast<uint32_t>(varint(UINT32_MAX)); }
  int64_t signed_varint() {
    const uint64_t value = varint();
    return static_cast<int64_t>(value >> 1 ^ (0 - (value & 1)));
  }
  void expect_end() const { require(done(), "stored value has trailing bytes"); }

  static void require(bool condition, const char* otherwise) {
    if (!condition) [[unlikely]] {
      throw Error::corruption(otherwise);
    }
  }

 private:
  ByteView in_;
};

}  // namespace dictfs
