#pragma once

#include <vector>

#include "store/common/operations.h"
#include "store/data/read_ahead.h"
#include "store/data/write_buffer.h"
#include "store/tree/tree_view.h"

namespace dictfs::store {

// Answers what a file has at a page. Thread-safe.
//
// A hole is the absence of a row, which is also what damage can look like. So before the first hole
// of a file is believed, its chunks are counted against its inode.
class BlockMap {
 public:
  BlockMap(Metadata& metadata, WriteBuffer& buffer);

  // The stored pages, whether or not buffered ones hide them.
  std::vector<PageRef> pages(TreeView& tree, FileId file, const Inode& inode, PageRange range);

  // The first byte of that kind from `offset` on; `limit` if none comes before it. Past the end of
  // the file all is hole.
  uint64_t find(FileId file, Content wanted, uint64_t offset, uint64_t limit);

 private:
  bool is_buffered(FileId file, PageIndex page) const;
  PageIndex find_data(TreeView& tree, FileId file, PageRange range);
  void check_holes(TreeView& tree, FileId file, const Inode& inode);

  Metadata& metadata_;
  WriteBuffer& buffer_;
  LruCache<uint64_t, const bool> checked_;
};

}  // namespace dictfs::store
