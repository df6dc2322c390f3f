// Finds stored pages by a hash of their content. The index is only a hint: it may name dead pages
// and lack live ones, and whoever uses it compares the bytes.
#pragma once

#include <vector>

#include "store/meta/metadata.h"

namespace dictfs::store {

struct DedupEntry {
  uint64_t hash = 0;  // Below 2^40.
  PageRef page;
};

// A row holds all entries whose hash lies above the previous row's key, up to its own. A row for
// each page would cost three times as much.
struct DedupBucket {
  std::vector<DedupEntry> entries;

  static DedupBucket decode(ByteView value);
  Bytes encode() const;
};

uint64_t dedup_hash(ByteView page, uint64_t store_id);
std::vector<PageRef> find_dedup_candidates(MetadataReader& reader, uint64_t hash);
// The page's run must be in the transaction already.
void add_dedup_entry(Transaction& transaction, const DedupEntry& entry);
// Drops the entries of dead pages from one row, or the row if none is left.
void prune_dedup_bucket(Transaction& transaction, const Row& row);

}  // namespace dictfs::store
