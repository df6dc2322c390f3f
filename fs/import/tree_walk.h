#pragma once

#include "base/progress.h"
#include "fs/import/source.h"
#include "fs/import/tree_item.h"

namespace dictfs::fs {

// Reads all that is in `top` and hands it to `sink`, in an order that depends only on the names and
// in pieces that depend only on the content. Returns what it has left out, as it could not be read
// or changed meanwhile. Exceptions from `sink` and `progress` end the walk.
std::vector<ImportProblem> walk_tree(std::unique_ptr<SourceFile> top, const TreeSink& sink,
                                     const ProgressCallback& progress);

}  // namespace dictfs::fs
