#pragma once

#include <array>
#include <cstdint>
#include <string>

#include "base/bytes.h"

namespace dictfs::store {

struct Uuid {
  std::array<uint8_t, 16> bytes{};

  static Uuid random();
  // The same for the same `name` and `seed`.
  static Uuid derive(ByteView name, uint64_t seed);
  bool is_nil() const { return *this == Uuid(); }
  bool operator==(const Uuid&) const = default;
};

std::string to_string(const Uuid& uuid);

}  // namespace dictfs::store
