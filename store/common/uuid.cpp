#include "store/common/uuid.h"

#include <fmt/core.h>

#include <random>

#include "base/serial.h"
#include "store/common/checksum.h"

namespace dictfs::store {
namespace {

// RFC 9562: version 4 is random, and 8 is made in a way of one's own.
Uuid with_version(Uuid uuid, uint8_t version) {
  uuid.bytes[6] = static_cast<uint8_t>(version << 4 | (uuid.bytes[6] & 0x0f));
  uuid.bytes[8] = static_cast<uint8_t>(0x80 | (uuid.bytes[8] & 0x3f));
  return uuid;
}

}  // namespace

Uuid Uuid::random() {
  std::random_device source;
  Uuid uuid;
  for (size_t at = 0; at < uuid.bytes.size(); at += 4) {
    put_fixed(MutableBytes(uuid.bytes).subspan(at, 4), source());
  }
  return with_version(uuid, 4);
}

Uuid Uuid::derive(ByteView name, uint64_t seed) {
  Uuid uuid;
  put_fixed(MutableBytes(uuid.bytes).first(8), hash_bytes(name, seed));
  put_fixed(MutableBytes(uuid.bytes).last(8), hash_bytes(name, ~seed));
  return with_version(uuid, 8);
}

std::string to_string(const Uuid& uuid) {
  std::string text;
  for (size_t i = 0; i < uuid.bytes.size(); ++i) {
    if (i == 4 || i == 6 || i == 8 || i == 10) text += '-';
    text += fmt::format("{:02x}", uuid.bytes[i]);
  }
  return text;
}

}  // namespace dictfs::store
