#pragma once

#include <functional>

#include "base/progress.h"
#include "store/commit/recovery.h"
#include "store/segments/segment_writer.h"

namespace dictfs::store {

// Gives each row to `add`, in key order.
using RowSource = std::function<void(FunctionRef<void(const Row&)> add)>;

// Writes a new database and a new metadata log from `rows`, in the present format, for a store that
// is not open. This is how a store is made, converted and repaired. Until the new database is in
// place, the old one is the store's; `before_switch` is called when the new one is complete.
void write_metadata(Directory& directory, const SegmentTarget& target, Stamp stamp,
                    const RowSource& rows, const std::function<void()>& before_switch);

// The same for an existing store, of either format: `metadata` holds `state`, perhaps mended.
// Rewrites no page. If it fails or is cut off, the store is as it was.
void rewrite_store(
    Directory& directory, const SegmentTarget& target, Metadata& metadata, const Recovered& state,
    const Format& format, const ProgressCallback& progress,
    const std::function<void()>& before_switch = [] {});

}  // namespace dictfs::store
