#include "store/data/owed_pages.h"

namespace dictfs::store {

void OwedPages::begin(std::vector<BufferedPage> pages, SnapshotBounds earlier) {
  for (BufferedPage& page : pages)
    pages_.emplace_hint(pages_.end(), page.place(), std::move(page.bytes));
  earlier_ = earlier;
}

bool OwedPages::contains(const BufferedPage& page) const {
  const auto found = pages_.find(page.place());
  return found != pages_.end() && found->second == page.bytes;
}

std::vector<BufferedPage> OwedPages::some(size_t max_pages) const {
  std::vector<BufferedPage> pages;
  for (auto page = pages_.begin(); page != pages_.end() && pages.size() < max_pages; ++page) {
    pages.push_back({page->first.inode, page->first.index, page->second});
  }
  return pages;
}

void OwedPages::remove(const BufferedPage& page) {
  if (contains(page)) pages_.erase(page.place());
}

}  // namespace dictfs::store
