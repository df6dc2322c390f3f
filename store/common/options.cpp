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

constexpr auto kNames = std::to_array<std::string_view>(
    {"mode", "methods", "dictionaries", "min_saving", "max_dictionaries", "dedup", "nodedup",
     "cache", "threads", "commit", "parity", "max_size", "background", "background_after"});
constexpr uint64_t kLeastMaxSizeBytes = 8 * kMiB;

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
  if (!mode) throw option.expected("fast, default, max, archive or off");
  return *mode;
}

size_t parse_cache(const Typed& option) {
  const auto bytes = parse_size(option.value());
  if (!bytes) throw option.expected("a size such as 64M");
  return *bytes;
}

unsigned parse_parity(const Typed& option) {
  if (option.value() == "off") return 0;
  try {
    return option.whole_number(0, 50, "%");
  } catch (const Error&) {
    throw option.expected("a whole percentage from 1 to 50, or off");
  }
}

uint64_t parse_max_size(const Typed& option) {
  if (option.value() == "off" || option.value() == "none") return 0;
  const auto bytes = parse_size(option.value());
  if (!bytes || (*bytes != 0 && *bytes < kLeastMaxSizeBytes))
    throw option.expected("a size of at least 8M, such as 20G, or off");
  return *bytes;
}

// Exactly, unlike format_size().
std::string typed_size(uint64_t bytes) {
  std::string_view unit;
  for (const std::string_view larger : {"K", "M", "G", "T"}) {
    if (bytes == 0 || bytes % kKiB != 0) break;
    bytes /= kKiB;
    unit = larger;
  }
  return fmt::format("{}{}", bytes, unit);
}

template <typename Values, typename Name>
std::string joined_names(const Values& values, const Name& name) {
  if (!values) return "auto";
  if (values->empty()) return "none";
  std::string text;
  for (const auto value : *values)
    text += fmt::format("{}{}", text.empty() ? "" : "+", name(value));
  return text;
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
  const bool is_auto = option.value() == "auto";
  if (name == "mode") {
    mode = parse_mode(option);
  } else if (name == "background") {
    background = parse_mode(option);
  } else if (name == "background_after") {
    background_after = std::chrono::seconds(option.whole_number(1, 31'536'000, "s"));
  } else if (name == "methods") {
    compressor.methods = is_auto ? std::nullopt : std::optional(parse_methods(option));
  } else if (name == "dictionaries") {
    compressor.dictionary_kinds = is_auto ? std::nullopt : std::optional(parse_kinds(option));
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
  } else if (name == "parity") {
    parity_percent = parse_parity(option);
  } else if (name == "max_size") {
    max_size_bytes = parse_max_size(option);
  } else if (name == "commit") {
    commit_interval = std::chrono::seconds(option.whole_number(1, 86400, "s"));
  } else {
    return false;
  }
  return true;
}

void StoreOptions::take_if_live(std::string_view name, const StoreOptions& other) {
  if (name == "mode") mode = other.mode;
  if (name == "commit") commit_interval = other.commit_interval;
  if (name == "parity") parity_percent = other.parity_percent;
  if (name == "max_size") max_size_bytes = other.max_size_bytes;
  if (name == "background") background = other.background;
  if (name == "background_after") background_after = other.background_after;
}

std::vector<std::pair<std::string_view, std::string>> StoreOptions::describe() const {
  const auto method_name = [](codecs::MethodId id) { return codecs::find_method(id)->name; };
  const auto kind_name = [](codecs::DictionaryKind kind) { return codecs::name_of(kind); };
  return {{"mode", std::string(codecs::name_of(mode.get()))},
          {"methods", joined_names(compressor.methods, method_name)},
          {"dictionaries", joined_names(compressor.dictionary_kinds, kind_name)},
          {"min_saving", std::to_string(compressor.min_saving_percent)},
          {"max_dictionaries", std::to_string(compressor.max_dictionaries)},
          {"dedup", dedup ? "on" : "off"},
          {"background", std::string(codecs::name_of(background.get()))},
          {"background_after", std::to_string(background_after.get().count())},
          {"parity", parity_percent == 0 ? "off" : std::to_string(parity_percent)},
          {"max_size", max_size_bytes == 0 ? "off" : typed_size(max_size_bytes)},
          {"cache", typed_size(cache_bytes)},
          {"threads", std::to_string(threads)},
          {"commit", std::to_string(commit_interval.get().count())}};
}

void StoreOptions::apply_all(std::string_view list) {
  for (const std::string_view option : split(list, ',')) apply(option);
}

}  // namespace dictfs::store
