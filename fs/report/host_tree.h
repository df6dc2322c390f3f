#pragma once

#include <cstdint>
#include <set>
#include <string>
#include <vector>

#include "base/bytes.h"
#include "base/progress.h"
#include "codecs/policy.h"

struct stat;

namespace dictfs::fs::report {

// Neighbouring pages of one file.
struct Excerpt {
  uint64_t file = 0;
  uint64_t first_page = 0;
  codecs::DataType type = codecs::DataType::unknown;  // As a store would guess it.
  Bytes bytes;
};

// An ordinary folder or file, seen as one row of pages: the data of each regular file, without its
// holes, in the order in which cp would copy it. Follows no link below the top, stays on one
// filesystem, and takes hard links once.
class HostTree {
 public:
  struct Totals {
    uint64_t files = 0;
    uint64_t logical_bytes = 0;
    uint64_t data_bytes = 0;  // Outside holes.
    uint64_t pages = 0;
    uint64_t entries = 0;
    uint64_t name_bytes = 0;  // Link targets too.
    uint64_t unreadable = 0;  // Files and folders that were left out.
  };

  // Throws if `path` itself cannot be read.
  HostTree(const std::string& path, const ProgressCallback& progress);

  const Totals& totals() const { return totals_; }
  // Leaves out what cannot be read after all, and counts those files as unreadable.
  std::vector<Excerpt> read(uint64_t first_page, uint64_t page_count);

 private:
  struct Stretch {
    uint64_t place = 0;  // Of its first page in the row.
    size_t file = 0;
    uint64_t first_page = 0;
    uint64_t page_count = 0;
  };

  // These return false, with errno set, for what is unreadable.
  bool visit(const std::string& path, const struct stat& status, std::vector<std::string>& pending);
  bool add_file(const std::string& path, const struct stat& status);
  void add_stretch(uint64_t start, uint64_t end);

  Totals totals_;
  std::vector<std::string> paths_;
  std::vector<Stretch> stretches_;
  std::set<uint64_t> linked_inodes_;
  std::set<size_t> failed_files_;
};

}  // namespace dictfs::fs::report
