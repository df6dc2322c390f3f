#include "store/data/stored_pages.h"

#include <algorithm>

namespace dictfs::store {
namespace {

constexpr size_t kKeptRuns = 8;

}  // namespace

const StoredPages::LocatedRun& StoredPages::locate(RunId id) {
  const auto found = std::ranges::find(runs_, id, &LocatedRun::id);
  if (found != runs_.end()) return *found;
  if (runs_.size() == kKeptRuns) runs_.pop_front();
  LocatedRun& located = runs_.emplace_back(LocatedRun{id});
  MetadataReader reader(metadata_);
  PageLocator locator(reader);
  located.is_private = locator.run(id).is_private;
  located.pages.resize(locator.run(id).slots.size());
  for (size_t slot = 0; slot < located.pages.size(); ++slot) {
    if (locator.is_live({id, slot})) located.pages[slot] = locator.locate({id, slot});
  }
  return located;
}

ByteView StoredPages::fetch(PageRef page, bool even_private, bool even_with_bases) {
  try {
    const LocatedRun& run = locate(page.run());
    if (page.slot() >= run.pages.size() || (run.is_private && !even_private)) return {};
    const PageLocation& at = run.pages[page.slot()];
    if (at.page.is_hole() || (at.bases && !even_with_bases)) return {};
    if (reach_ == Reach::folder && loader_.is_far(at)) return {};
    return reader_.page(at);
  } catch (const Error&) {
    return {};
  }
}

}  // namespace dictfs::store
