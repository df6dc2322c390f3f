#include "tools/cli/terminal.h"

#include <fmt/core.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstdlib>

#include "base/error.h"
#include "base/text.h"

namespace dictfs::tools {
namespace {

std::string_view environment(const char* name) {
  const char* value = std::getenv(name);  // NOLINT(concurrency-mt-unsafe): nothing sets any.
  return value == nullptr ? "" : value;
}

size_t width_of(std::string_view text) {
  return std::ranges::count_if(text, [](char byte) { return (byte & 0xc0) != 0x80; });
}

}  // namespace

bool is_terminal(int fd) {
  return isatty(fd) != 0 && environment("TERM") != "dumb";
}

size_t terminal_columns(int fd) {
  winsize size{};
  return ioctl(fd, TIOCGWINSZ, &size) == 0 && size.ws_col > 0 ? size.ws_col : 80;
}

bool use_colour() {
  static const bool use = is_terminal(STDOUT_FILENO) && environment("NO_COLOR").empty();
  return use;
}

std::string styled(std::string_view text, Style style) {
  if (!use_colour()) return std::string(text);
  return fmt::format("\x1b[{}m{}\x1b[0m", static_cast<int>(style), text);
}

std::string with_commas(uint64_t number) {
  std::string digits = std::to_string(number);
  for (size_t end = digits.size(); end > 3; end -= 3) digits.insert(end - 3, ",");
  return digits;
}

std::string count_of(uint64_t count, std::string_view noun) {
  std::string text = fmt::format("{} {}", with_commas(count), noun);
  if (count == 1) return text;
  return noun.ends_with('y') ? text.substr(0, text.size() - 1) + "ies" : text + "s";
}

std::string local_time(time_t time, const char* format) {
  std::tm parts{};
  std::array<char, 64> text{};
  if (localtime_r(&time, &parts) == nullptr) return "?";
  return {text.data(), std::strftime(text.data(), text.size(), format, &parts)};
}

void Table::add_row(const std::vector<std::string>& cells, bool bold) {
  DICTFS_ASSERT(cells.size() <= alignments_.size());
  Row& row = rows_.emplace_back(Row{.bold = bold});
  for (const std::string& cell : cells) row.cells.push_back(printable(cell));
}

std::string Table::text() const {
  std::vector<size_t> widths(alignments_.size());
  for (const Row& row : rows_) {
    for (size_t i = 0; i < row.cells.size(); ++i) {
      widths[i] = std::max(widths[i], width_of(row.cells[i]));
    }
  }
  std::string text;
  for (const Row& row : rows_) {
    std::string line;
    for (size_t i = 0; i < row.cells.size(); ++i) {
      const std::string padding(widths[i] - width_of(row.cells[i]), ' ');
      line += alignments_[i] == 'r' ? padding + row.cells[i] : row.cells[i] + padding;
      line += "  ";
    }
    line.erase(line.find_last_not_of(' ') + 1);
    text += (row.bold ? styled(line, Style::bold) : line) + '\n';
  }
  return text;
}

}  // namespace dictfs::tools
