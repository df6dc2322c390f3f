#include "tools/mounting/spelling.h"

#include <fmt/core.h>

#include <algorithm>
#include <charconv>

#include "store/common/options.h"
#include "tools/cli/command.h"

namespace dictfs::tools {
namespace {

// From this level of btrfs's on, the user has asked for size above speed.
constexpr int kStrongLevel = 10;

std::string_view trimmed(std::string_view text) {
  const size_t first = text.find_first_not_of(" \t");
  if (first == std::string_view::npos) return {};
  return text.substr(first, text.find_last_not_of(" \t") + 1 - first);
}

std::vector<std::string_view> split_outside_quotes(std::string_view list) {
  std::vector<std::string_view> options;
  bool is_quoted = false;
  for (size_t start = 0, i = 0; i <= list.size(); ++i) {
    if (i < list.size() && list[i] == '"') is_quoted = !is_quoted;
    if (i < list.size() && (is_quoted || list[i] != ',')) continue;
    const std::string_view option = trimmed(list.substr(start, i - start));
    if (is_quoted && option.find("context=") != std::string_view::npos) {
      throw UsageError(fmt::format("the option {} lacks its closing quote", option));
    }
    if (!option.empty()) options.push_back(option);
    start = i + 1;
  }
  return options;
}

// For btrfs's compress=ALGORITHM:LEVEL and ZFS's compression=ALGORITHM-LEVEL.
std::string mode_for_compression(std::string_view option, std::string_view value) {
  const size_t mark = std::min(value.find_first_of(":-"), value.size());
  const std::string_view algorithm = value.substr(0, mark);
  int level = 0;
  if (mark < value.size()) std::from_chars(&value[mark] + 1, value.data() + value.size(), level);
  const auto is_among = [&](std::initializer_list<std::string_view> names) {
    return std::ranges::count(names, algorithm) > 0;
  };
  if (is_among({"no", "none", "off"})) return "mode=off";
  if (is_among({"lz4", "lzo"})) return "mode=fast";
  if (is_among({"", "on", "zstd", "zlib", "gzip"})) {
    return level >= kStrongLevel ? "mode=max" : "mode=default";
  }
  throw UsageError(fmt::format(
      "bad option \"{}\": choose how hard to compress with mode=fast, default, max, archive or off",
      option));
}

std::string respelled(std::string_view option) {
  const size_t equals = option.find('=');
  const bool has_value = equals != std::string_view::npos;
  std::string name = lower_case(trimmed(option.substr(0, equals)));
  const std::string_view value = has_value ? trimmed(option.substr(equals + 1)) : "";
  if (name == "compress" || name == "compress-force" || name == "compression") {
    return mode_for_compression(option, lower_case(value));
  }
  if (std::ranges::count(store::StoreOptions::names(), name) == 0) return std::string(option);
  if (!has_value) return name;
  const bool is_number = !value.empty() && value.front() >= '0' && value.front() <= '9';
  return name + '=' + (is_number ? std::string(value) : lower_case(value));
}

// Whether the two are "methods=zstd" and "lz4", say, whose comma was meant as a plus.
bool continues(const std::string& option, const std::string& word) {
  if (!option.starts_with("methods=") && !option.starts_with("dictionaries=")) return false;
  try {
    return store::StoreOptions().apply(option + '+' + word);
  } catch (const Error&) {
    return false;
  }
}

}  // namespace

std::vector<std::string> respelled_options(std::string_view list) {
  std::vector<std::string> options;
  for (const std::string_view option : split_outside_quotes(list)) {
    const std::string word = lower_case(option);
    if (!options.empty() && continues(options.back(), word)) {
      options.back() += '+' + word;
    } else {
      options.push_back(respelled(option));
    }
  }
  return options;
}

std::string lower_case(std::string_view text) {
  std::string lower(text);
  for (char& letter : lower) {
    if (letter >= 'A' && letter <= 'Z') letter = static_cast<char>(letter - 'A' + 'a');
  }
  return lower;
}

}  // namespace dictfs::tools
