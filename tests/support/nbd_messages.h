// What an NBD client sends.
#pragma once

#include <initializer_list>
#include <string_view>

#include "fs/nbd/protocol.h"

namespace dictfs::fs::nbd::client {

inline Bytes join(std::initializer_list<ByteView> parts) {
  Bytes whole;
  for (const ByteView part : parts) ByteWriter(whole).bytes(part);
  return whole;
}

template <typename... Fields>
Bytes fields(Fields... values) {
  Bytes bytes;
  put(bytes, values...);
  return bytes;
}

inline Bytes sized(std::string_view text) {
  return join({fields(static_cast<uint32_t>(text.size())), as_bytes(text)});
}

inline Bytes hello() {
  return fields(uint32_t{kFixedNewstyle | kNoZeroes});
}

inline Bytes option(Option type, ByteView data = {}) {
  return join({fields(kOptionMagic, type, static_cast<uint32_t>(data.size())), data});
}

inline Bytes go(std::string_view name, Option type = Option::go) {
  return option(type, join({sized(name), fields(uint16_t{0})}));
}

inline Bytes meta_context(Option type, std::string_view name, std::string_view query) {
  return option(type, join({sized(name), fields(uint32_t{1}), sized(query)}));
}

// A whole handshake. A structured one also selects block status.
inline Bytes handshake(std::string_view name, bool structured) {
  if (!structured) return join({hello(), go(name)});
  return join({hello(), option(Option::structured_reply),
               meta_context(Option::set_meta_context, name, "base:allocation"), go(name)});
}

inline constexpr uint64_t kCookie = 0x0102030405060708;

inline Bytes request(Command command, uint64_t offset = 0, uint32_t length = 0,
                     uint16_t flags = 0) {
  return fields(kRequestMagic, flags, command, kCookie, offset, length);
}

inline Bytes write(uint64_t offset, ByteView data, uint16_t flags = 0) {
  return join({request(Command::write, offset, data.size(), flags), data});
}

}  // namespace dictfs::fs::nbd::client
