// Numbers as the reports print them.
#pragma once

#include <fmt/core.h>

#include <string>

namespace dictfs::tools {

// "2.47x"
inline std::string format_ratio(double logical_bytes, double stored_bytes) {
  if (logical_bytes <= 0 || stored_bytes <= 0) return "-";
  return fmt::format("{:.2f}x", logical_bytes / stored_bytes);
}

}  // namespace dictfs::tools
