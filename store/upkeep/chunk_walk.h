#pragma once

#include <functional>

#include "store/tree/tree_view.h"

namespace dictfs::store {

// A place in a file's block map.
struct ChunkVisit {
  InodeId inode;
  ChunkIndex index;
  Chunk chunk;
  codecs::Policy policy;
};

// Visits every chunk that holds references, file by file: those of the live tree, then those that
// only snapshots see. Holds no lock during `visit`, and may miss what changes meanwhile. Files
// for which no mode is set get `default_mode`.
void for_each_chunk(Metadata& metadata, codecs::Mode default_mode,
                    const std::function<void(const ChunkVisit&)>& visit);

}  // namespace dictfs::store
