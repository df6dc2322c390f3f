#pragma once

#include "base/progress.h"
#include "store/meta/metadata.h"
#include "store/segments/segment_reader.h"

namespace dictfs::store::image {

// Writes the live tree of an idle store to an empty file, and returns the image's size. The store
// must have no snapshots, orphans or buffered pages.
//
// Inodes, runs and dictionaries are numbered anew, and only the time of modification is kept. So
// the bytes do not depend on the store's id, on where its records lie or on when it was made.
uint64_t write_image(Metadata& metadata, SegmentReader& segments, codecs::Mode mode, File& out,
                     const ProgressCallback& progress);

}  // namespace dictfs::store::image
