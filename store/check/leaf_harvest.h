#pragma once

#include <map>

#include "store/meta/key.h"
#include "store/meta/lmdb_file.h"

namespace dictfs::store::check {

struct HarvestedRow {
  Bytes value;
  uint32_t checksum = 0;
};

// The rows of a page that pass their checksums, which also tell their table. Empty if the page is
// no table's leaf. `likely_table` helps to mend a row that has the page to itself.
std::map<Key, HarvestedRow> harvest_leaf(LmdbFile& file, uint64_t page_number,
                                         std::optional<Table> likely_table);

}  // namespace dictfs::store::check
