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
  Timestamp changed;  // The file's ctime.
  // The file is only in snapshots. Nothing is learned from it, but it was not kept out of learning.
  bool is_only_deleted = false;

  bool is_private() const { return !policy.learn && !is_only_deleted; }
};

// Visits every chunk that holds references, file by file: those of the live tree, then those that
// only snapshots see. Holds no lock during `visit`, and may miss what changes meanwhile. Files
// for which no mode is set get `default_mode`.
void for_each_chunk(Metadata& metadata, codecs::Mode default_mode,
                    const std::function<void(const ChunkVisit&)>& visit);

}  // namespace dictfs::store
