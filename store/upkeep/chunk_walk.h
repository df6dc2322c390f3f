#pragma once

#include <functional>

#include "store/tree/tree_view.h"

namespace dictfs::store {

// A place in a file's block map.
struct ChunkVisit {
  InodeId inode;
  ChunkIndex index;
  Chunk chunk;
  PolicySettings settings;  // The effective ones.
  codecs::DataType guessed_type = codecs::DataType::unknown;
};

// Visits every chunk that holds references, file by file: those of the live tree, then those that
// only snapshots see. Holds no lock during `visit`, and may miss what changes meanwhile.
void for_each_chunk(Metadata& metadata, const std::function<void(const ChunkVisit&)>& visit);

}  // namespace dictfs::store
