#pragma once

#include <fmt/core.h>

#include <charconv>

#include "tools/cli/command.h"

namespace dictfs::tools {

// Nothing if the option was not given. Throws a UsageError unless it is a whole number.
inline std::optional<uint64_t> number_option(const Arguments& arguments, std::string_view name) {
  if (!arguments.has(name)) return std::nullopt;
  const std::string text = arguments.get(name);
  const char* end = text.data() + text.size();
  uint64_t value = 0;
  const auto [next, error] = std::from_chars(text.data(), end, value);
  if (error == std::errc() && next == end) return value;
  throw UsageError(fmt::format("{} takes a whole number, not \"{}\"", name, text));
}

}  // namespace dictfs::tools
