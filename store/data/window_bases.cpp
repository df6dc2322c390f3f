#include "store/data/window_bases.h"

#include <algorithm>

namespace dictfs::store {

WindowBases::WindowBases(codecs::Compressor& compressor, std::span<const codecs::PageRun> window)
    : compressor_(compressor), window_(window) {
  for (size_t index = 0; index < window.size(); ++index) {
    places_[PageRef(window[index].pages.front().name).run()] = index;
  }
}

codecs::EncodedRun WindowBases::encode(const codecs::WindowPlan& plan, size_t index,
                                       StoredPages& stored) const {
  return compressor_.encode(plan, window_, index, [&](codecs::PageName name) {
    const auto place = places_.find(PageRef(name).run());
    if (place == places_.end()) return stored.for_base(PageRef(name));
    const auto& pages = window_[place->second].pages;
    const auto page = std::ranges::lower_bound(pages, name, {}, &codecs::InputPage::name);
    const bool can_be_base = place->second <= index && page != pages.end() && page->name == name &&
                             page->fingerprint != nullptr && page->proposed.empty();
    return can_be_base ? page->bytes : ByteView();
  });
}

}  // namespace dictfs::store
