#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <vector>

namespace dictfs::tools {

// A file at a glance, in a few lines: each cell's height is the share of its bytes that is stored,
// and its colour is the method of most of its pages.
class PageMap {
 public:
  PageMap(uint64_t file_bytes, size_t columns);

  void add(uint64_t page, const std::string& method, uint64_t stored_bytes);
  // With a legend.
  std::string text() const;

 private:
  using PageCounts = std::map<std::string, uint64_t>;
  struct Cell {
    PageCounts methods;
    uint64_t stored_bytes = 0;
  };

  uint64_t file_bytes_;
  size_t columns_;
  uint64_t pages_per_cell_;
  std::vector<Cell> cells_;
  PageCounts methods_;
};

}  // namespace dictfs::tools
