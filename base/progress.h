#pragma once

#include <cstdint>
#include <functional>
#include <string_view>

namespace dictfs {

struct Progress {
  enum class Unit { bytes, items };

  std::string_view phase;
  uint64_t done = 0;
  uint64_t total = 0;  // 0 when unknown.
  Unit unit = Unit::bytes;
};

// Long work calls this often, holding no lock, at points where it is safe to stop. To stop it,
// throw Error::refused(ECANCELED).
using ProgressCallback = std::function<void(const Progress&)>;

inline void ignore_progress(const Progress& /*progress*/) {}

}  // namespace dictfs
