// Look-ups in a table of names that is indexed by an enumeration's values.
#pragma once

#include <algorithm>
#include <optional>
#include <span>
#include <string_view>

namespace dictfs::codecs {

using NameTable = std::span<const std::string_view>;

// A stored number may be out of range.
template <typename Enum>
std::string_view name_in(NameTable names, Enum value) {
  const auto index = static_cast<size_t>(value);
  return index < names.size() ? names[index] : "invalid";
}

template <typename Enum>
std::optional<Enum> value_in(NameTable names, std::string_view name) {
  const auto found = std::ranges::find(names, name);
  if (found == names.end()) return std::nullopt;
  return static_cast<Enum>(found - names.begin());
}

}  // namespace dictfs::codecs
