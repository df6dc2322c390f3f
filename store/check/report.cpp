#include "store/check/report.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cerrno>

#include "base/bytes.h"
#include "base/text.h"

namespace dictfs::store {

void append_range(std::vector<ByteRange>& ranges, ByteRange range) {
  if (range.length == 0) return;
  if (!ranges.empty() && ranges.back().offset + ranges.back().length == range.offset) {
    ranges.back().length += range.length;
  } else {
    ranges.push_back(range);
  }
}

Problem unreadable_pages(FileId file, std::vector<ByteRange> ranges) {
  uint64_t count = 0;
  for (const ByteRange& range : ranges) count += divide_up(range.length, kPageBytes);
  return {.kind = Problem::Kind::data,
          .text = fmt::format("{} page{} cannot be read", count, count == 1 ? "" : "s"),
          .is_loss = true,
          .file = file,
          .lost_ranges = std::move(ranges)};
}

std::string_view name_of(Problem::Kind kind) {
  constexpr std::array<std::string_view, 12> kNames = {
      "format",  "database", "journal", "row",   "snapshot",    "dictionary",
      "segment", "count",    "entry",   "inode", "unreachable", "data"};
  return kNames.at(number(kind));
}

std::string to_string(const Problem& problem) {
  std::string line = problem.path.empty() ? problem.text : problem.path + ": " + problem.text;
  std::string_view separator = "; lost bytes ";
  for (const auto& [offset, length] : problem.lost_ranges) {
    line += fmt::format("{}{}-{}", separator, offset, offset + length - 1);
    separator = ", ";
  }
  return printable(line);
}

bool CheckReport::has_loss() const {
  return std::ranges::any_of(problems, &Problem::is_loss);
}

std::string to_string(const CheckReport& report) {
  std::string lines;
  for (const Problem& problem : report.problems) lines += to_string(problem) + "\n";
  return lines;
}

}  // namespace dictfs::store
