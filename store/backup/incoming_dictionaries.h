#pragma once

#include <map>

#include "base/lru_cache.h"
#include "store/store.h"

namespace dictfs::store {

// Turns the dictionaries of a stream into ones of this store. Their frames wait in Table::incoming,
// so that few need to be in memory.
class IncomingDictionaries {
 public:
  explicit IncomingDictionaries(Store& store);

  // These throw a corruption error if the stream is at fault.

  void add(ByteView frame);
  // By the sender's number. It is one that the store has already, if that has the same content.
  codecs::DictionaryPtr find(DictionaryId id, codecs::Mode effort);

 private:
  struct Description;
  Description describe(DictionaryId id);
  codecs::DictionaryPtr build(const Description& description, codecs::Mode effort);
  codecs::DictionaryPtr adopt(codecs::DictionaryPtr dictionary, codecs::Mode effort);

  Store& store_;
  LruCache<DictionaryId, const codecs::Dictionary> cache_;
  std::map<uint64_t, DictionaryId> stored_by_hash_;
};

}  // namespace dictfs::store
