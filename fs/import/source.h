// Where imported files come from: a folder of the host, or one in a store.
#pragma once

#include <functional>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "store/tree/rows.h"

namespace dictfs::fs {

class Filesystem;

// An open file of any type. Every call throws an Error for what cannot be read.
class SourceFile {
 public:
  virtual ~SourceFile() = default;

  struct Child {
    bool is_folder = false;
    std::string name;

    auto operator<=>(const Child&) const = default;
  };
  virtual std::vector<Child> list() = 0;
  // Null for one that is to be left out.
  virtual std::unique_ptr<SourceFile> open(const Child& child) = 0;

  struct Piece {
    uint64_t offset = 0;
    size_t length = 0;
  };
  // Reads the first data from `offset` on, which lies before the end of the file. Nothing but a
  // hole is left if its length is 0.
  virtual Piece read(uint64_t offset, MutableBytes out) = 0;
  // Throws if the file has changed since it was opened.
  virtual void require_unchanged() {}

  store::Inode inode;
  std::vector<store::Attribute> attributes;
  std::pair<uint64_t, uint64_t> identity;  // The same for all its names.
};

// Says which files are no part of a host's folder, such as the store that it goes into.
using Exclusion = std::function<bool(const struct stat&)>;

// Follows no symbolic link below `path`.
std::unique_ptr<SourceFile> open_host_folder(const std::string& path, Exclusion leaves_out);
// The store must be read-only.
std::unique_ptr<SourceFile> open_stored_folder(Filesystem& filesystem, std::string_view path);

}  // namespace dictfs::fs
