#pragma once

#include <set>
#include <vector>

#include "base/progress.h"
#include "store/check/report.h"
#include "store/commit/write_buffer.h"
#include "store/meta/metadata.h"

namespace dictfs::store::check {

// The files and bytes that cannot be read because these stored pages cannot, or because they build
// on them. Works in short views, so the store may be in use. `pages` are PageRef::bits().
std::vector<Problem> find_lost_bytes(Metadata& metadata, const WriteBuffer& buffer,
                                     std::set<uint64_t> pages, const ProgressCallback& progress);

}  // namespace dictfs::store::check
