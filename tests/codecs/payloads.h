// Encoding and decoding through heap buffers of the exact size, so that ASan sees any overrun.
#pragma once

#include <optional>

#include "base/bytes.h"
#include "base/error.h"
#include "codecs/method.h"

namespace dictfs::codecs {

// Room for any method's worst payload.
inline constexpr size_t kAmpleBytes = 2 * kPageBytes;

inline std::optional<Bytes> try_encode(const Method& method, ByteView page,
                                       size_t room_bytes = kAmpleBytes,
                                       const Dictionary* dictionary = nullptr) {
  Bytes payload(room_bytes);
  const std::optional<size_t> size = method.encode(copy_of(page), {dictionary}, payload);
  if (!size) return std::nullopt;
  DICTFS_ASSERT(*size <= room_bytes);
  payload.resize(*size);
  return payload;
}

// Nothing if the payload is corrupt. `background` shows up in any byte that is left unwritten.
inline std::optional<Bytes> try_decode(const Method& method, ByteView payload, size_t page_bytes,
                                       const Dictionary* dictionary = nullptr,
                                       uint8_t background = 0xa5) {
  Bytes page(page_bytes, background);
  try {
    method.decode(copy_of(payload), dictionary, page);
  } catch (const Error& error) {
    if (error.kind() != Error::Kind::corruption) throw;
    return std::nullopt;
  }
  return page;
}

}  // namespace dictfs::codecs
