// Made-up data for tests and benchmarks. The same arguments give the same bytes on every platform,
// and golden encodings depend on that: add kinds, but do not change one.
#pragma once

#include <array>
#include <cstdint>
#include <string_view>

#include "base/bytes.h"

namespace dictfs::samples {

// Sentences from a small vocabulary that all seeds share.
Bytes text(size_t size_bytes, uint64_t seed);
// One JSON object a line, with the same keys and varying values.
Bytes json(size_t size_bytes, uint64_t seed);
// Little-endian 32-bit counters, of which `percent_set` in a hundred are not zero.
Bytes sparse_numbers(size_t size_bytes, uint64_t seed, unsigned percent_set = 25);
// Zeros, with `percent_set` in a hundred bytes drawn from 1 to `largest`.
Bytes sparse_bytes(size_t size_bytes, uint64_t seed, unsigned percent_set, uint8_t largest);
// Runs of 1 to 300 equal bytes, most of them short.
Bytes runs(size_t size_bytes, uint64_t seed);
// Incompressible.
Bytes random(size_t size_bytes, uint64_t seed);
// Pieces of all the above, each a few hundred bytes long.
Bytes mixed(size_t size_bytes, uint64_t seed);

struct Kind {
  std::string_view name;
  Bytes (*make)(size_t size_bytes, uint64_t seed);
};

inline constexpr std::array<Kind, 6> kKinds = {{
    {"text", text},
    {"json", json},
    {"sparse", [](size_t size_bytes, uint64_t seed) { return sparse_numbers(size_bytes, seed); }},
    {"runs", runs},
    {"random", random},
    {"mixed", mixed},
}};

}  // namespace dictfs::samples
