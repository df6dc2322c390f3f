#pragma once

#include <map>

#include "store/commit/write_buffer.h"
#include "store/tree/edit.h"

namespace dictfs::store {

// The pages that were in the write buffer at the instant of the latest snapshot. Each enters the
// snapshot when it is stored, even if its file has changed since, so nobody has to wait for the
// buffer to empty. The metadata lock guards it.
class OwedPages {
 public:
  // `earlier` is the snapshot before the latest.
  void begin(std::vector<BufferedPage> pages, SnapshotBounds earlier);
  void clear() { pages_.clear(); }

  bool contains(const BufferedPage& page) const;
  SnapshotBounds earlier() const { return earlier_; }
  // The first ones, in file order.
  std::vector<BufferedPage> some(size_t max_pages) const;
  void remove(const BufferedPage& page);

 private:
  std::map<PagePlace, PagePtr> pages_;
  SnapshotBounds earlier_;
};

}  // namespace dictfs::store
