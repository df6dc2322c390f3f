#pragma once

#include <functional>

#include "store/data/block_map.h"

namespace dictfs::store {

// Reads the content of regular files. Holds the metadata lock only to look pages up, never while
// reading or decoding them. Thread-safe.
class FileReader {
 public:
  FileReader(Metadata& metadata, WriteBuffer& buffer, BlockMap& map, PageLoader& loader,
             size_t thread_count, size_t cache_bytes);

  // Reads less only at the end of the file. Calls `sink` once, unless it throws.
  void read(FileId file, uint64_t offset, size_t length, const ReadSink& sink);
  // Returns the number of bytes read.
  size_t read(FileId file, uint64_t offset, MutableBytes out);
  // Pads with zeros past the end, and does not read ahead.
  void read_page(FileId file, PageIndex index, Page& out);

 private:
  // A consistent picture of the pages to be read.
  struct Plan {
    PageRange range;
    size_t skip_bytes = 0;
    size_t length = 0;
    std::vector<PageLocation> stored;
    std::vector<PagePtr> buffered;  // Empty if none is.
    bool scattered = false;
  };

  Plan make_plan(FileId file, uint64_t offset, size_t length);
  Plan plan_in_view(FileId file, uint64_t offset, size_t length);
  std::vector<PageLocation> locate(TreeView& tree, FileId file, PageRange range);
  void read_ahead(FileId file, Plan& plan);
  void start_blocks(FileId file, PageIndex first, std::span<const PageLocation> pages);
  void carry_out(FileId file, Plan plan, uint64_t offset, const ReadSink& sink);

  Metadata& metadata_;
  WriteBuffer& buffer_;
  BlockMap& map_;
  PageLoader& loader_;
  StreamDetector streams_;
  BlockCache blocks_;
};

}  // namespace dictfs::store
