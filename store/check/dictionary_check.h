#pragma once

#include <map>
#include <set>

#include "base/lru_cache.h"
#include "store/check/inspection.h"

namespace dictfs::store::check {

class DictionaryCheck {
 public:
  // Checks each dictionary's body, mends it from another copy, and leaves only dictionaries that
  // are whole.
  explicit DictionaryCheck(Inspection& inspection);

  // Throws a corruption error if it is lost. Thread-safe while nothing else uses the rows.
  codecs::DictionaryPtr load(DictionaryId id);

  // The live slots that name a dictionary, before and after the runs were mended.
  struct Pages {
    uint64_t stored = 0;
    uint64_t mended = 0;
  };
  Pages& pages_of(DictionaryId id) { return pages_[id]; }
  // Sets the counts, and drops the dictionaries that nothing needs.
  void check_counts();

 private:
  // Null if the copy is missing or damaged.
  codecs::DictionaryPtr read_copy(DictionaryId id, const DictionaryInfo& info, size_t copy);
  void describe_from_body(DictionaryId id);
  bool check_copies(DictionaryId id, DictionaryInfo& info);
  codecs::DictionaryPtr assemble(DictionaryId id);
  void drop(DictionaryId id);

  Inspection& inspection_;
  std::map<DictionaryId, DictionaryInfo> stored_;
  std::set<DictionaryId> recreated_;
  std::map<DictionaryId, Pages> pages_;
  Mutex mutex_;
  LruCache<DictionaryId, const codecs::Dictionary> cache_{48 * kMiB};
};

}  // namespace dictfs::store::check
