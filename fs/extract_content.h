#pragma once

#include <vector>

#include "base/descriptor.h"
#include "base/progress.h"
#include "store/check/offline_store.h"
#include "store/data/page_loader.h"
#include "store/tree/rows.h"

namespace dictfs::fs {

// Copies the readable pages of regular files to the host, and leaves holes for all others.
class ContentCopier {
 public:
  ContentCopier(store::OfflineStore& source, const ProgressCallback& progress);

  struct Losses {
    std::vector<store::ByteRange> ranges;
    bool has_unmapped_pages = false;  // The inode counts more pages than its chunks have.
  };
  // `file` is empty.
  Losses copy(store::FileId id, const store::Inode& inode, const Descriptor& file);

  uint64_t copied_bytes() const { return copied_bytes_; }
  void report_progress() const { progress_({"extracting", copied_bytes_}); }

 private:
  void copy_journaled_pages(store::InodeId id, uint64_t size, const Descriptor& file);
  // A page has no location if its run is lost.
  void copy_chunk(std::span<const std::optional<store::PageLocation>> pages, uint64_t offset,
                  uint64_t size, const Descriptor& file, std::vector<store::ByteRange>& lost);

  store::OfflineStore& source_;
  store::DictionaryDirectory dictionaries_;
  store::PageLoader loader_;
  const ProgressCallback& progress_;
  Bytes buffer_ = Bytes(store::kChunkBytes);
  uint64_t copied_bytes_ = 0;
};

}  // namespace dictfs::fs
