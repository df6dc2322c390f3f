#pragma once

#include <array>
#include <atomic>
#include <map>
#include <memory>
#include <vector>

#include "base/bytes.h"
#include "store/common/ids.h"

namespace dictfs::store {

using Page = std::array<uint8_t, kPageBytes>;
// A buffered page never changes; a write replaces it.
using PagePtr = std::shared_ptr<const Page>;

struct BufferedPage {
  InodeId inode;
  PageIndex index;
  PagePtr bytes;
};

// Pages that were written and are not in the block map yet. They hide the block map's.
// The metadata lock guards it, so that a page moves from here to there in one step; only the two
// counts may be read without it.
class WriteBuffer {
 public:
  size_t page_count() const { return page_count_; }
  // Pages that nobody has taken.
  size_t waiting_count() const { return waiting_count_; }

  // Null if absent.
  PagePtr find(InodeId inode, PageIndex index) const;
  std::optional<PageIndex> first_from(InodeId inode, PageIndex from) const;
  size_t page_count(InodeId inode) const;

  void put(BufferedPage page);
  void erase(InodeId inode, PageIndex first, PageIndex end);

  // Takes waiting pages for encoding, in file order, going round from where the last call ended.
  // They stay readable.
  std::vector<BufferedPage> take(size_t max_pages);
  // False if a taken page has been replaced or erased since.
  bool is_current(const BufferedPage& page) const {
    return find(page.inode, page.index) == page.bytes;
  }
  // These end a taking, and do nothing unless the page is current.
  void remove(const BufferedPage& page);
  void put_back(const BufferedPage& page);

 private:
  struct Slot {
    PagePtr bytes;
    bool taken = false;
  };
  using FilePages = std::map<PageIndex, Slot>;

  std::map<InodeId, FilePages> files_;  // None is empty.
  InodeId next_inode_ = InodeId::none;
  PageIndex next_index_{};
  std::atomic<size_t> page_count_ = 0;
  std::atomic<size_t> waiting_count_ = 0;
};

}  // namespace dictfs::store
