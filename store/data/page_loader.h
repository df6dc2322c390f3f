#pragma once

#include <span>
#include <vector>

#include "store/data/dictionary_directory.h"
#include "store/data/record.h"
#include "store/segments/segment_reader.h"

namespace dictfs::store {

// Where a page's record was when it was looked up. Compaction may move it and its last holder may
// free it at any time after; loading then fails, and the caller must look it up again.
struct PageLocation {
  PageRef page;
  Position position;
  size_t record_bytes = 0;

  bool operator==(const PageLocation&) const = default;
};

// Finds records in runs, cheaply for neighbours in one run.
class PageLocator {
 public:
  explicit PageLocator(MetadataReader& reader) : reader_(reader) {}

  // Nothing if the page is not live. A hole has a location without a record.
  std::optional<PageLocation> find(PageRef page);
  // For a page that a chunk names. Throws a corruption error if it is not live.
  PageLocation locate(PageRef page);

 private:
  MetadataReader& reader_;
  RunId run_id_ = RunId::none;
  Run run_;
  size_t slot_ = 0;
  Position position_;  // Of slot_.
};

// Reads, checks and decodes records. Thread-safe; call it without the metadata lock.
class PageLoader {
 public:
  PageLoader(uint64_t store_id, SegmentReader& segments, DictionaryDirectory& dictionaries)
      : store_id_(store_id), segments_(segments), dictionaries_(dictionaries) {}

  // Fills kPageBytes of `out` for each page. Neighbouring records share one read.
  void load(std::span<const PageLocation> pages, MutableBytes out, OpenMode mode = OpenMode::read);
  // Decodes a record that the caller has read, and returns its descriptor. `dictionary` carries the
  // last one used from call to call.
  Record decode(PageRef page, ByteView stored, MutableBytes out, codecs::DictionaryPtr& dictionary);

 private:
  uint64_t store_id_;
  SegmentReader& segments_;
  DictionaryDirectory& dictionaries_;
};

}  // namespace dictfs::store
