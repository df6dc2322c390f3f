// The half of the catalog's reader that deals with runs and dictionaries.
#pragma once

#include <vector>

#include "store/image/row_output.h"
#include "store/meta/schema.h"

namespace dictfs::store::image {

class CatalogPages {
 public:
  // Finds out which pages are stored.
  CatalogPages(const Catalog& catalog, const RowOutput& out);

  // Returns the page's share of its record. Throws a corruption error if it is not stored.
  uint64_t add_reference(PageRef page);
  // Once all references are known. Fills in the superblock's counts, and returns the lengths of
  // the segments.
  std::vector<uint64_t> add_rows(Superblock& superblock);

 private:
  struct Counts {
    uint32_t references = 0;
    uint32_t dependents = 0;
    uint16_t share_bytes = 0;
    bool has_bases = false;
  };

  void read_dictionaries();
  Counts& stored(PageRef page);

  const Catalog& catalog_;
  const RowOutput& out_;
  std::vector<Counts> pages_ = std::vector<Counts>(kRunSlots);  // By name.
  std::vector<DictionaryInfo> dictionaries_;                    // From number 1 on.
};

}  // namespace dictfs::store::image
