#include "store/common/options.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <charconv>
#include <thread>

#include "base/error.h"
#include "base/text.h"

namespace dictfs::store {
namespace {

constexpr std::array<std::string_view, 10> kNames = {
    "mode",  "methods", "dictionaries", "min_saving", "max_dictionaries",
    "dedup", "nodedup", "cache",        "threads",    "commit"};

// One option as the user typed it.
class Typed {
 public:
  explicit Typed(std::string_view text) : text_(text), name_(text.substr(0, text.find('='))) {}

  std::string_view name() const { return name_; }
  bool has_value() const { return text_.size() > name_.size(); }
  std::string_view value() const { return has_value() ? text_.substr(name_.size() + 1) : ""; }

  Error expected(std::string_view what) const {
    return Error::refused(EINVAL,
                          fmt::format("bad option \"{}\": {} takes {}", text_, name_, what));
  }

  size_t whole_number(size_t lowest, size_t highest, std::string_view unit = "") const {
    const std::string_view digits = value();
    const char* end = digits.data() + digits.size();
    size_t result = 0;
    const auto parsed = std::from_chars(digits.data(), end, result);
    const std::string_view rest(parsed.ptr, end);
    if (parsed.ec != std::errc() || !(rest.empty() || rest == unit) || result < lowest ||
        result > highest) {
      throw expected(fmt::format("a whole number from {} to {}", lowest, highest));
    }
    return result;
  }

 private:
  std::string_view text_;
  std::string_view name_;
};

std::vector<codecs::MethodId> parse_methods(const Typed& option) {
  std::vector<codecs::MethodId> methods;
  const auto names = split(option.value(), '+');
  for (const std::string_view name : names) {
    if (const codecs::Method* method = codecs::find_method(name)) methods.push_back(method->id);
  }
  if (!names.empty() && methods.size() == names.size()) return methods;
  std::string known;
  for (const codecs::Method* method : codecs::all_methods()) {
    known += fmt::format("{}{}", known.empty() ? "" : ", ", method->name);
  }
  throw option.expected("names joined by +, from " + known);
}

std::vector<codecs::DictionaryKind> parse_kinds(const Typed& option) {
  std::vector<codecs::DictionaryKind> kinds;
  if (option.value() == "none") return kinds;
  const auto names = split(option.value(), '+');
  for (const std::string_view name : names) {
    if (const auto kind = codecs::parse_dictionary_kind(name)) kinds.push_back(*kind);
  }
  if (!names.empty() && kinds.size() == names.size()) return kinds;
  throw option.expected(
      "none, or kinds joined by +, from static, first, strided, learned, catenated, "
      "adjacent, similar");
}

codecs::Mode parse_mode(const Typed& option) {
  const auto mode = codecs::parse_mode(option.value());
  if (!mode) throw option.expected("fast, default, max or off");
  return *mode;
}

size_t parse_cache(const Typed& option) {
  const auto bytes = parse_size(option.value());
  if (!bytes) throw option.expected("a size such as 64M");
  return *bytes;
}

}  // namespace

std::span<const std::string_view> StoreOptions::names() {
  return kNames;
}

size_t StoreOptions::default_threads() {
  return std::clamp<size_t>(std::thread::hardware_concurrency(), 1, 8);
}

bool StoreOptions::apply(std::string_view text) {
  const Typed option(text);
  const std::string_view name = option.name();
  if (name == "mode") {
    mode = parse_mode(option);
  } else if (name == "methods") {
    compressor.methods = parse_methods(option);
  } else if (name == "dictionaries") {
    compressor.dictionary_kinds = parse_kinds(option);
  } else if (name == "min_saving") {
    compressor.min_saving_percent = option.whole_number(0, 100, "%");
  } else if (name == "max_dictionaries") {
    compressor.max_dictionaries = option.whole_number(0, 65536);
  } else if (name == "dedup" || name == "nodedup") {
    if (option.has_value()) throw option.expected("no value");
    dedup = name == "dedup";
  } else if (name == "cache") {
    cache_bytes = parse_cache(option);
  } else if (name == "threads") {
    threads = option.whole_number(1, 256);
  } else if (name == "commit") {
    commit_interval = std::chrono::seconds(option.whole_number(1, 86400, "s"));
  } else {
    return false;
  }
  return true;
}

void StoreOptions::apply_all(std::string_view list) {
  for (const std::string_view option : split(list, ',')) apply(option);
}

}  // namespace dictfs::store
