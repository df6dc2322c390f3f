#include "base/text.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <bit>
#include <cctype>
#include <charconv>
#include <numeric>

namespace dictfs {
namespace {

struct CodePoint {
  uint32_t value;
  size_t length;
};

std::optional<CodePoint> first_code_point(std::string_view bytes) {
  const auto lead = static_cast<uint8_t>(bytes[0]);
  if (lead < 0x80) return CodePoint{lead, 1};
  const auto length = static_cast<size_t>(std::countl_one(lead));
  if (length < 2 || length > 4 || length > bytes.size()) return std::nullopt;
  uint32_t value = lead & (0x7fU >> length);
  for (const char next : bytes.substr(1, length - 1)) {
    if ((next & 0xc0) != 0x80) return std::nullopt;
    value = value << 6 | (next & 0x3f);
  }
  constexpr std::array<uint32_t, 5> kSmallest = {0, 0, 0x80, 0x800, 0x10000};
  const bool surrogate = value >= 0xd800 && value <= 0xdfff;
  if (value < kSmallest[length] || value > 0x10ffff || surrogate) return std::nullopt;
  return CodePoint{value, length};
}

bool controls_a_terminal(uint32_t value) {
  return value < 0x20 || (value >= 0x7f && value < 0xa0) || (value >= 0x2028 && value <= 0x202e) ||
         (value >= 0x2066 && value <= 0x2069);
}

std::string escape(std::string_view bytes, bool keep_controls) {
  std::string text;
  while (!bytes.empty()) {
    const auto point = first_code_point(bytes);
    const bool keep = point && (keep_controls || !controls_a_terminal(point->value));
    if (keep) {
      text += bytes.substr(0, point->length);
    } else {
      text += fmt::format("\\x{:02x}", static_cast<uint8_t>(bytes[0]));
    }
    bytes.remove_prefix(keep ? point->length : 1);
  }
  return text;
}

std::optional<unsigned> unit_shift(std::string_view text) {
  std::string unit;
  for (const char letter : text) {
    if (letter != ' ') unit += static_cast<char>(std::tolower(static_cast<uint8_t>(letter)));
  }
  if (unit.empty() || unit == "b") return 0;
  const size_t power = std::string_view("kmgtpe").find(unit[0]);
  const std::string_view rest = std::string_view(unit).substr(1);
  if (power == std::string_view::npos || !(rest.empty() || rest == "b" || rest == "ib")) {
    return std::nullopt;
  }
  return 10 * (power + 1);
}

size_t edit_distance(std::string_view left, std::string_view right) {
  std::vector<size_t> row(right.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (const char letter : left) {
    size_t diagonal = row[0]++;
    for (size_t i = 1; i < row.size(); ++i) {
      const size_t replace = diagonal + (letter == right[i - 1] ? 0 : 1);
      diagonal = row[i];
      row[i] = std::min({replace, row[i] + 1, row[i - 1] + 1});
    }
  }
  return row.back();
}

}  // namespace

std::string printable(std::string_view bytes) {
  return escape(bytes, false);
}

std::string valid_utf8(std::string_view bytes) {
  return escape(bytes, true);
}

std::optional<uint64_t> parse_size(std::string_view text) {
  uint64_t whole = 0;
  const char* end = text.data() + text.size();
  auto [next, error] = std::from_chars(text.data(), end, whole);
  if (error != std::errc()) return std::nullopt;
  double fraction = 0;
  if (next != end && *next == '.') {
    const auto parsed = std::from_chars(next, end, fraction, std::chars_format::fixed);
    if (parsed.ec != std::errc() || fraction >= 1) return std::nullopt;
    next = parsed.ptr;
  }
  const auto shift = unit_shift({next, end});
  if (!shift || whole > UINT64_MAX >> *shift || (*shift == 0 && fraction > 0)) return std::nullopt;
  const auto unit = static_cast<double>(uint64_t{1} << *shift);
  return (whole << *shift) + static_cast<uint64_t>(fraction * unit);
}

std::string format_size(uint64_t bytes) {
  if (bytes < 1024) return fmt::format("{} B", bytes);
  double value = static_cast<double>(bytes) / 1024;
  size_t power = 0;
  for (; value >= 1023.95; ++power) value /= 1024;
  return fmt::format("{:.1f} {}iB", value, "KMGTPE"[power]);
}

std::vector<std::string_view> split(std::string_view text, char separator) {
  std::vector<std::string_view> pieces;
  while (!text.empty()) {
    const size_t length = std::min(text.find(separator), text.size());
    if (length > 0) pieces.push_back(text.substr(0, length));
    text.remove_prefix(std::min(length + 1, text.size()));
  }
  return pieces;
}

std::optional<std::string_view> closest_match(std::string_view word,
                                              std::span<const std::string_view> choices) {
  std::optional<std::string_view> best;
  size_t best_distance = std::max<size_t>(2, word.size() / 3) + 1;
  for (const std::string_view choice : choices) {
    const bool abbreviated = word.size() >= 3 && choice.starts_with(word);
    const size_t distance = abbreviated ? 1 : edit_distance(word, choice);
    if (distance < best_distance && distance < word.size()) {
      best = choice;
      best_distance = distance;
    }
  }
  return best;
}

}  // namespace dictfs
