// The numbers of the NBD protocol, and its big-endian encoding.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

#include "base/bytes.h"
#include "base/serial.h"

namespace dictfs::fs::nbd {

inline constexpr uint64_t kGreetingMagic = 0x4e42444d41474943;
inline constexpr uint64_t kOptionMagic = 0x49484156454f5054;
inline constexpr uint64_t kOptionReplyMagic = 0x3e889045565a9;
inline constexpr uint32_t kRequestMagic = 0x25609513;
inline constexpr uint32_t kSimpleReplyMagic = 0x67446698;
inline constexpr uint32_t kChunkMagic = 0x668e33ef;

inline constexpr size_t kRequestHeaderBytes = 28;
inline constexpr uint32_t kMaxPayloadBytes = 32 * kMiB;
inline constexpr uint32_t kAllocationContextId = 1;

// Flags of the greeting and of the client's answer to it.
inline constexpr uint16_t kFixedNewstyle = 1 << 0;
inline constexpr uint16_t kNoZeroes = 1 << 1;

// Flags of an export.
inline constexpr uint16_t kHasFlags = 1 << 0;
inline constexpr uint16_t kIsReadOnly = 1 << 1;
inline constexpr uint16_t kCanFlush = 1 << 2;
inline constexpr uint16_t kCanForceUnitAccess = 1 << 3;
inline constexpr uint16_t kCanTrim = 1 << 5;
inline constexpr uint16_t kCanWriteZeroes = 1 << 6;
inline constexpr uint16_t kCanShareConnections = 1 << 8;
inline constexpr uint16_t kCanZeroFast = 1 << 11;

// Flags of a request.
inline constexpr uint16_t kForceUnitAccess = 1 << 0;
inline constexpr uint16_t kNoHole = 1 << 1;
inline constexpr uint16_t kOneExtent = 1 << 3;
inline constexpr uint16_t kFastZero = 1 << 4;

inline constexpr uint16_t kLastChunk = 1 << 0;
inline constexpr uint32_t kExtentIsHoleOfZeros = 3;

enum class Option : uint32_t {
  export_name = 1,
  abort = 2,
  list = 3,
  info = 6,
  go = 7,
  structured_reply = 8,
  list_meta_context = 9,
  set_meta_context = 10,
};

enum class OptionReply : uint32_t {
  ack = 1,
  server = 2,
  info = 3,
  meta_context = 4,
  unsupported = 0x80000001,
  invalid = 0x80000003,
  unknown_export = 0x80000006,
  too_big = 0x80000009,
};

enum class Info : uint16_t { size_and_flags = 0, name = 1, block_size = 3 };

enum class Command : uint16_t {
  read = 0,
  write = 1,
  disconnect = 2,
  flush = 3,
  trim = 4,
  write_zeroes = 6,
  block_status = 7,
};

enum class Chunk : uint16_t { none = 0, data = 1, block_status = 5, error = 0x8001 };

enum class Outcome : uint32_t {
  done = 0,
  not_permitted = 1,
  io_error = 5,
  no_memory = 12,
  invalid = 22,
  no_space = 28,
  too_long = 75,
  shutting_down = 108,
};

// Appends integers and enumerators, each as wide as its type.
template <typename... Fields>
void put(Bytes& out, Fields... fields) {
  std::array<uint8_t, (sizeof(Fields) + ...)> bytes{};
  size_t used = 0;
  const auto add = [&](uint64_t value, size_t width_bytes) {
    while (width_bytes > 0) bytes[used++] = static_cast<uint8_t>(value >> 8 * --width_bytes);
  };
  (add(static_cast<uint64_t>(fields), sizeof(Fields)), ...);
  ByteWriter(out).bytes(bytes);
}

template <typename Field>
Field take(ByteReader& in) {
  uint64_t value = 0;
  for (const uint8_t byte : in.bytes(sizeof(Field))) value = value << 8 | byte;
  return static_cast<Field>(value);
}

// Splits off as many of `count` bytes as `input` has.
inline ByteView take_up_to(ByteView& input, size_t count) {
  const ByteView taken = input.first(std::min(count, input.size()));
  input = input.subspan(taken.size());
  return taken;
}

// Fills `field` from `input`, so that memory follows what has arrived rather than what was
// announced. True once it is complete.
inline bool gather(Bytes& field, size_t length, ByteView& input) {
  ByteWriter(field).bytes(take_up_to(input, length - field.size()));
  return field.size() == length;
}

}  // namespace dictfs::fs::nbd
