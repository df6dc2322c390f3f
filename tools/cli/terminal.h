// Text for people, on standard output.
#pragma once

#include <ctime>
#include <string>
#include <string_view>
#include <vector>

namespace dictfs::tools {

enum class Style { bold = 1, dim = 2, red = 31, green, yellow, blue, magenta, cyan };

// Whether the descriptor is a terminal that understands escape sequences.
bool is_terminal(int fd);
// 80 if unknown.
size_t terminal_columns(int fd);
// True on a terminal, unless NO_COLOR is set.
bool use_colour();
// `text` as it is, without colour.
std::string styled(std::string_view text, Style style);

// "1 page", "12,345 pages". `noun` takes an s, or changes a final y to ies.
std::string count_of(uint64_t count, std::string_view noun);
// "12,345"
std::string with_commas(uint64_t number);
// `format` is strftime's.
std::string local_time(time_t time, const char* format);

// Columns that line up. Cells are made printable.
class Table {
 public:
  // One letter for each column: 'l' to align it left, 'r' to align it right.
  explicit Table(std::string_view alignments) : alignments_(alignments) {}

  void add(const std::vector<std::string>& cells) { add_row(cells, false); }
  // A row in bold.
  void add_heading(const std::vector<std::string>& cells) { add_row(cells, true); }
  std::string text() const;

 private:
  struct Row {
    std::vector<std::string> cells;
    bool bold = false;
  };
  void add_row(const std::vector<std::string>& cells, bool bold);

  std::string alignments_;
  std::vector<Row> rows_;
};

}  // namespace dictfs::tools
