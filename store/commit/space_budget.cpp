#include "store/commit/space_budget.h"

#include <algorithm>

namespace dictfs::store {
namespace {

// What deleting and compacting live on once the disk is full.
constexpr uint64_t kBaseBytes = 2 * kMiB;
constexpr uint64_t kMaxBaseBytes = 32 * kMiB;
// A record's descriptor and a page's share of the block map, at worst.
constexpr uint64_t kPageOverheadBytes = 128;

}  // namespace

uint64_t SpaceBudget::needed_bytes() const {
  const uint64_t database_bytes = metadata_.database_bytes();
  const uint64_t rows = metadata_.pending_rows();
  // LMDB copies each page that it changes, and a row may be alone on its page.
  const uint64_t commit_bytes = rows * kKiB + std::min(rows * kPageBytes, database_bytes);
  return std::min(kBaseBytes + database_bytes / 4, kMaxBaseBytes) + commit_bytes +
         buffer_.page_count() * (kPageBytes + kPageOverheadBytes) + claimed_bytes_;
}

bool SpaceBudget::is_covered() {
  return health_.watch([&] { return reserve_.hold(needed_bytes()); });
}

SpaceBudget::Claim SpaceBudget::try_claim(uint64_t bytes) {
  claimed_bytes_ += bytes;
  Claim claim(this, Release{bytes});
  if (!is_covered()) claim.reset();
  return claim;
}

}  // namespace dictfs::store
