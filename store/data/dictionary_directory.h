#pragma once

#include <atomic>
#include <functional>
#include <map>

#include "base/lru_cache.h"
#include "codecs/compressor.h"
#include "store/tree/ledger.h"

namespace dictfs::store {

// Links the stored dictionaries, whose counts the Ledger keeps, to those in memory: loads them for
// decoding, numbers new ones, and tells the compressor which are candidates. Thread-safe. Only
// on_dropped() may be called with the metadata lock held.
class DictionaryDirectory {
 public:
  // Finds a dictionary's body when the database's is damaged.
  using SecondCopy = std::function<std::optional<Bytes>(DictionaryId)>;
  DictionaryDirectory(Metadata& metadata, codecs::CompressorOptions options, size_t cache_bytes,
                      SecondCopy second_copy = {});

  // Falls back on the second copy of a damaged body. Throws a corruption error if neither will do.
  codecs::DictionaryPtr load(DictionaryId id);
  std::map<DictionaryId, DictionaryInfo> list();

  // The first call loads the candidates, which a store that is only read never needs.
  codecs::Compressor& compressor();
  // Gives the dictionary and its parts ids if they have none, and packs them for storing.
  DictionaryId number_for_storing(const codecs::Dictionary& dictionary);
  void on_dropped(const Ledger::DroppedDictionary& dropped);

 private:
  codecs::DictionaryPtr load_uncached(DictionaryId id);
  codecs::DictionaryPtr load_copy(DictionaryId id, const DictionaryInfo& info, size_t copy);
  void offer_candidates();
  void offer_built_ins(const std::map<DictionaryId, DictionaryInfo>& stored);
  void offer(DictionaryId id);

  Metadata& metadata_;
  const SecondCopy second_copy_;
  const size_t max_candidates_;
  codecs::Compressor compressor_;
  LruCache<DictionaryId, const codecs::Dictionary> cache_;
  Mutex offer_mutex_;
  bool offered_ GUARDED_BY(offer_mutex_) = false;
  Mutex numbering_mutex_;
  std::atomic<size_t> stored_count_ = 0;  // Near enough, from the first call of compressor() on.
  DictionaryId next_id_ GUARDED_BY(numbering_mutex_);
};

}  // namespace dictfs::store
