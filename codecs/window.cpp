#include "codecs/window.h"

namespace dictfs::codecs {

size_t PageRun::joinable_from(size_t first) const {
  size_t end = first + 1;
  while (learn && end < pages.size() && pages[end].may_join &&
         pages[end].name == pages[end - 1].name + 1 && pages[end].name % kGroupPages != 0) {
    ++end;
  }
  return end - first;
}

void append_page(std::vector<PageRun>& window, InputPage page, const Policy& policy) {
  if (window.empty() || window.back().pages.size() == kRunPages ||
      window.back().mode != policy.mode || window.back().learn != policy.learn) {
    window.push_back({policy.mode, policy.learn});
  }
  page.type = policy.type;
  window.back().pages.push_back(page);
}

void name_pages(PageRun& run, PageName first) {
  for (InputPage& page : run.pages) page.name = first++;
}

}  // namespace dictfs::codecs
