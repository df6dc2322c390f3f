#include "tools/report/page_map.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>

#include "base/bytes.h"
#include "tools/cli/terminal.h"

namespace dictfs::tools {
namespace {

constexpr size_t kMapLines = 8;
constexpr std::array kBars = {"▁", "▂", "▃", "▄", "▅", "▆", "▇", "█"};
// For the methods, in order of use. The rarest share the last.
constexpr std::array kPalette = {Style::green, Style::yellow, Style::blue, Style::magenta,
                                 Style::cyan,  Style::red,    Style::dim};

std::vector<std::string> most_used_first(const std::map<std::string, uint64_t>& counts) {
  std::vector<std::string> names;
  names.reserve(counts.size());
  for (const auto& [name, count] : counts) names.push_back(name);
  std::ranges::stable_sort(names, std::greater(),
                           [&](const auto& name) { return counts.at(name); });
  return names;
}

}  // namespace

PageMap::PageMap(uint64_t file_bytes, size_t columns)
    : file_bytes_(file_bytes),
      columns_(std::max<size_t>(columns, 1)),
      pages_per_cell_(
          std::max<uint64_t>(1, divide_up(file_bytes, columns_ * kMapLines * kPageBytes))),
      cells_(divide_up(file_bytes, pages_per_cell_ * kPageBytes)) {}

void PageMap::add(uint64_t page, const std::string& method, uint64_t stored_bytes) {
  if (page / pages_per_cell_ >= cells_.size()) return;  // The file has grown meanwhile.
  Cell& cell = cells_[page / pages_per_cell_];
  ++cell.methods[method];
  cell.stored_bytes += stored_bytes;
  ++methods_[method];
}

std::string PageMap::text() const {
  if (cells_.empty()) return "";
  std::map<std::string, Style> styles;
  std::string legend;
  for (const std::string& method : most_used_first(methods_)) {
    const Style style = kPalette[std::min(styles.size(), kPalette.size() - 1)];
    styles[method] = style;
    legend +=
        fmt::format("{} {} {}  ", styled("█", style), method, with_commas(methods_.at(method)));
  }
  std::string text;
  const uint64_t cell_bytes = pages_per_cell_ * kPageBytes;
  for (size_t i = 0; i < cells_.size(); ++i) {
    const Cell& cell = cells_[i];
    const uint64_t bytes = std::min(cell_bytes, file_bytes_ - i * cell_bytes);
    const size_t bar =
        std::min<uint64_t>(cell.stored_bytes * kBars.size() / bytes, kBars.size() - 1);
    text +=
        cell.methods.empty() ? "·" : styled(kBars[bar], styles[most_used_first(cell.methods)[0]]);
    if ((i + 1) % columns_ == 0 || i + 1 == cells_.size()) text += '\n';
  }
  return fmt::format("{}{}· hole\nA cell is {}; its height is the share that is stored.\n", text,
                     legend, count_of(pages_per_cell_, "page"));
}

}  // namespace dictfs::tools
