// From a page's name to all that must be read for it.
#pragma once

#include <array>
#include <memory>
#include <optional>
#include <vector>

#include "store/meta/metadata.h"

namespace dictfs::store {

struct RecordLocation {
  PageRef first;  // Of its pages.
  Position position;
  uint32_t bytes = 0;
  uint32_t page_count = 0;

  bool holds(PageRef page) const { return page.bits() - first.bits() < page_count; }
  bool operator==(const RecordLocation&) const = default;
};

struct BaseLocations {
  codecs::Bases names;
  // For each quad, the records that hold its bases, in order. They lie in one run.
  std::array<std::vector<RecordLocation>, codecs::Bases::kMaxQuads> records;

  bool operator==(const BaseLocations&) const = default;
};

// Where a page was when it was looked up. Compaction may move its record or its bases, and its last
// holder may free it, at any time after; loading then fails, and the caller must look it up again.
struct PageLocation {
  PageRef page;
  RecordLocation record;
  std::shared_ptr<const BaseLocations> bases;  // Null without any.

  bool operator==(const PageLocation& other) const {
    return page == other.page && record == other.record &&
           (bases && other.bases ? *bases == *other.bases : bases == other.bases);
  }
};

// Finds records in runs, cheaply for neighbours. Does not see rows change once it has read them.
class PageLocator {
 public:
  explicit PageLocator(MetadataReader& reader) : reader_(reader) {}

  // A run without slots if there is none. Valid until the next call.
  const Run& run(RunId id);
  // Whether a chunk may name it: a hole, or a page with references.
  bool is_live(PageRef page) { return page.is_hole() || run(page.run()).is_live(page.slot()); }

  // These throw a corruption error if a base is missing or has bases itself.

  // For a page that a chunk names; a hole has a location without a record. It is a corruption error
  // if the page is not live.
  PageLocation locate(PageRef page);
  // For any page that has a record, whether or not it is needed.
  PageLocation locate_record(PageRef page);

 private:
  std::shared_ptr<const BaseLocations> locate_bases(const codecs::Bases& bases);

  MetadataReader& reader_;
  // A page's run and those of its bases, the last used first.
  std::array<std::pair<RunId, Run>, 1 + codecs::Bases::kMaxQuads> runs_{};
  PageLocation last_;
};

}  // namespace dictfs::store
