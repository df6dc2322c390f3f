#pragma once

#include <list>
#include <vector>

#include "store/commit/write_buffer.h"
#include "store/common/operations.h"
#include "store/data/read_ahead.h"
#include "store/tree/tree_view.h"

namespace dictfs::store {

// Answers what a file has at a page. Thread-safe.
//
// A hole is the absence of a row, which is also what damage can look like. So before the first hole
// of a file is believed, its chunks are counted against its inode. For a large file that is done in
// steps, outside the view that met the hole.
class BlockMap {
 public:
  BlockMap(Metadata& metadata, WriteBuffer& buffer);

  // Returns look(), which may call pages(), and calls it again after counting a file's chunks. Call
  // it without the metadata lock.
  template <typename Look>
  auto believing_holes(const Look& look) {
    for (;;) {
      try {
        return look();
      } catch (const Uncounted& uncounted) {
        count_in_steps(uncounted.file);
      }
    }
  }
  // The stored pages, whether or not buffered ones hide them.
  std::vector<PageRef> pages(TreeView& tree, FileId file, PageRange range);

  // The first byte of that kind from `offset` on; `limit` if none comes before it. Past the end of
  // the file all is hole.
  uint64_t find(FileId file, Content wanted, uint64_t offset, uint64_t limit);

  // For EditTarget.
  void on_chunk_changed(InodeId inode, ChunkIndex index, int64_t pages);

 private:
  struct Uncounted {
    FileId file;
  };
  struct Count {
    InodeId inode;
    ChunkIndex next{};
    uint64_t pages = 0;  // In the chunks before `next`, as they are now.
  };

  // True, with the file marked as checked, when all its chunks have been counted.
  bool count_some(TreeView& tree, FileId file, Count& count);
  void count_in_steps(FileId file);
  uint64_t find_in_views(FileId file, Content wanted, uint64_t offset, uint64_t limit);
  bool is_buffered(FileId file, PageIndex page) const;
  PageIndex find_data(TreeView& tree, FileId file, PageRange range);
  void check_holes(TreeView& tree, FileId file);

  Metadata& metadata_;
  WriteBuffer& buffer_;
  LruCache<uint64_t, const bool> checked_;
  std::list<Count> counts_;  // Those under way. The metadata lock guards it.
};

}  // namespace dictfs::store
