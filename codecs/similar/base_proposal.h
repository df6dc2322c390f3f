// Decides which pages are worth trying against which bases, from fingerprints alone.
#pragma once

#include "base/function_ref.h"
#include "codecs/similar/recent_pages.h"
#include "codecs/window.h"

namespace dictfs::codecs {

// Fills in InputPage::proposed where it is empty, and parts pages that need different bases. Those
// that get no proposal will have no bases, so their features go into `recent` at once, and the rest
// of the window can build on them. Only pages that `is_allowed` accepts are proposed. `may_group`
// says whether pages will be encoded in groups.
void propose_bases(PageRun& run, bool may_group, RecentPages& recent,
                   FunctionRef<bool(PageName)> is_allowed);

// Enters the pages whose proposal was turned down, which can be bases after all.
void add_rejected(const PageRun& run, const EncodedRun& encoded, RecentPages& recent);

}  // namespace dictfs::codecs
