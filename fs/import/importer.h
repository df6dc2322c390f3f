#pragma once

#include <string_view>
#include <vector>

#include "base/function_ref.h"
#include "fs/import/tree_item.h"

namespace dictfs::fs {

class Filesystem;

struct ImportReport {
  uint64_t entries = 0;  // Files of every type, folders too.
  uint64_t bytes = 0;
  uint64_t unchanged = 0;  // Files that were there already, with the same time and content.
  std::vector<ImportProblem> problems;
};

// Puts the tree that `feed` gives to its sink at `path` in the live tree, making folders on the way
// and merging with those that exist. Replaces nothing. Others may be using the store.
//
// A file gets its name only when it is whole, so neither a reader nor a crash can meet a part of
// one. All is durable when this returns. It throws if `path` cannot be had, and if the store fills
// or fails; what has arrived by then stays.
ImportReport import_tree(Filesystem& filesystem, std::string_view path,
                         FunctionRef<void(const TreeSink&)> feed);

}  // namespace dictfs::fs
