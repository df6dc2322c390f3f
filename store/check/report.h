// What a check finds. docs/repair.md explains each kind of problem.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "base/error.h"
#include "store/common/ids.h"

namespace dictfs::store {

struct ByteRange {
  uint64_t offset = 0;
  uint64_t length = 0;

  bool operator==(const ByteRange&) const = default;
};

// Appends to ascending ranges, and joins neighbours.
void append_range(std::vector<ByteRange>& ranges, ByteRange range);

struct Problem {
  enum class Kind {
    format,
    database,
    journal,
    row,
    snapshot,
    dictionary,
    segment,
    count,
    entry,
    inode,
    unreachable,
    data,
  };

  Kind kind = Kind::count;
  std::string text;
  // Something of the user's is gone, and repair cannot bring it back. Without a file, it is not
  // known which files that concerns.
  bool is_loss = false;
  FileId file;
  // "/a/b" or "/.snapshots/NAME/a/b", as it is after repair. Raw bytes; empty if there is no file.
  std::string path;
  std::vector<ByteRange> lost_ranges;
};

// The loss of the pages that these ranges lie in.
Problem unreadable_pages(FileId file, std::vector<ByteRange> ranges);

std::string_view name_of(Problem::Kind kind);
// One line that is safe on a terminal.
std::string to_string(const Problem& problem);

struct CheckReport {
  struct Counts {
    uint64_t inodes = 0;  // In the live tree.
    uint64_t snapshots = 0;
    uint64_t rows = 0;
    uint64_t pages = 0;
    uint64_t record_bytes = 0;
    uint64_t segments = 0;
    uint64_t dictionaries = 0;
  };

  std::vector<Problem> problems;
  Counts checked;

  bool is_clean() const { return problems.empty(); }
  bool has_loss() const;
};

// A line for each problem; empty if the store is clean.
std::string to_string(const CheckReport& report);

}  // namespace dictfs::store
