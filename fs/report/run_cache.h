#pragma once

#include <map>

#include "store/meta/metadata.h"

namespace dictfs::fs::report {

// Looks up the runs and dictionaries behind pages, cheaply for neighbours. Lives no longer than its
// reader.
class RunCache {
 public:
  explicit RunCache(store::MetadataReader& reader) : reader_(reader) {}

  // For a page that a chunk names. Valid until the next call. Throws a corruption error if the page
  // is not live, or has a method that this build lacks.
  const store::Run& run_of(store::PageRef page);
  const store::DictionaryInfo& dictionary(store::DictionaryId id);

 private:
  store::MetadataReader& reader_;
  store::RunId run_id_ = store::RunId::none;
  store::Run run_;
  std::map<store::DictionaryId, store::DictionaryInfo> dictionaries_;
};

// How many bytes of a file of `size` lie in that page.
inline uint64_t bytes_in_page(uint64_t size, store::PageIndex page) {
  return std::min<uint64_t>(kPageBytes, size - std::min(size, offset_of(page)));
}

}  // namespace dictfs::fs::report
