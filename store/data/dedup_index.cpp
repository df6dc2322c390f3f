#include "store/data/dedup_index.h"

#include <algorithm>

#include "store/common/checksum.h"
#include "store/data/page_locator.h"

namespace dictfs::store {
namespace {

constexpr size_t kPageHashBytes = 5;
constexpr size_t kPageRefBytes = 6;
constexpr uint64_t kHighestHash = (uint64_t{1} << 8 * kPageHashBytes) - 1;
constexpr size_t kMaxBucketEntries = 48;
// More than this with one hash are stale or collide; the newest are the likeliest to be live.
constexpr size_t kMaxSameHash = 4;

std::optional<Row> bucket_for(MetadataReader& reader, uint64_t hash) {
  return reader.seek(KeyRange::prefix(Table::dedup).from(Key(Table::dedup, hash)));
}

void drop_dead(MetadataReader& reader, DedupBucket& bucket) {
  PageLocator locator(reader);
  std::erase_if(bucket.entries,
                [&](const DedupEntry& entry) { return !locator.is_live(entry.page); });
}

// Moves the lower half into a row of its own. Entries with one hash stay together.
void split_bucket(Transaction& transaction, DedupBucket& bucket) {
  auto& entries = bucket.entries;
  std::ranges::stable_sort(entries, {}, &DedupEntry::hash);
  const uint64_t boundary = entries[entries.size() / 2].hash;
  const auto upper = std::ranges::upper_bound(entries, boundary, {}, &DedupEntry::hash);
  if (upper == entries.end()) return;
  transaction.put(Key(Table::dedup, boundary), DedupBucket{{entries.begin(), upper}}.encode());
  entries.erase(entries.begin(), upper);
}

}  // namespace

DedupBucket DedupBucket::decode(ByteView value) {
  ByteReader in(value);
  DedupBucket bucket;
  bucket.entries.reserve(value.size() / (kPageHashBytes + kPageRefBytes) + 1);
  while (!in.done()) {
    bucket.entries.push_back({in.fixed(kPageHashBytes), PageRef(in.fixed(kPageRefBytes))});
    ByteReader::require(bucket.entries.back().page.run() != RunId::none,
                        "stored dedup entry names no page");
  }
  return bucket;
}

Bytes DedupBucket::encode() const {
  Bytes value;
  value.reserve(entries.size() * (kPageHashBytes + kPageRefBytes));
  ByteWriter out(value);
  for (const DedupEntry& entry : entries) {
    out.fixed(entry.hash, kPageHashBytes);
    out.fixed(entry.page.bits(), kPageRefBytes);
  }
  return value;
}

uint64_t dedup_hash(ByteView page, uint64_t store_id) {
  return hash_bytes(page, store_id) & kHighestHash;
}

std::vector<PageRef> find_dedup_candidates(MetadataReader& reader, uint64_t hash) {
  std::vector<PageRef> pages;
  const auto row = bucket_for(reader, hash);
  if (!row) return pages;
  for (const DedupEntry& entry : DedupBucket::decode(row->value).entries) {
    if (entry.hash == hash) pages.push_back(entry.page);
  }
  return pages;
}

void add_dedup_entry(Transaction& transaction, const DedupEntry& entry) {
  const auto row = bucket_for(transaction, entry.hash);
  const Key key = row ? row->key : Key(Table::dedup, kHighestHash);
  DedupBucket bucket = row ? DedupBucket::decode(row->value) : DedupBucket();
  auto& entries = bucket.entries;
  if (static_cast<size_t>(std::ranges::count(entries, entry.hash, &DedupEntry::hash)) >=
      kMaxSameHash) {
    entries.erase(std::ranges::find(entries, entry.hash, &DedupEntry::hash));
  }
  entries.push_back(entry);
  if (entries.size() > kMaxBucketEntries) {
    drop_dead(transaction, bucket);
    if (entries.size() > kMaxBucketEntries * 3 / 4) split_bucket(transaction, bucket);
  }
  transaction.put(key, bucket.encode());
}

void prune_dedup_bucket(Transaction& transaction, const Row& row) {
  DedupBucket bucket = DedupBucket::decode(row.value);
  drop_dead(transaction, bucket);
  if (bucket.entries.empty()) {
    transaction.erase(row.key);
  } else if (Bytes pruned = bucket.encode(); pruned.size() < row.value.size()) {
    transaction.put(row.key, std::move(pruned));
  }
}

}  // namespace dictfs::store
