#pragma once

#include <span>
#include <string>
#include <string_view>

#include "store/upkeep/recompressor.h"

namespace dictfs::store {

// What a user can do to a store's dictionaries; store.h describes each operation. Thread-safe.
class DictionaryAdmin {
 public:
  DictionaryAdmin(const UpkeepParts& parts, Recompressor& recompressor)
      : parts_(parts), recompressor_(recompressor) {}

  DictionaryId find(std::string_view number_or_name);
  DictionaryId add(Bytes content, codecs::DataType type, const std::string& name);
  Removal remove(std::span<const DictionaryId> ids);
  Removal remove_all();
  std::vector<Bytes> sample_pages(const ProgressCallback& progress);

 private:
  Removal remove_chosen(bool forget_samples,
                        const std::function<bool(DictionaryId, const DictionaryInfo&)>& is_chosen);
  std::optional<Bytes> try_to_load(PageRef page);

  const UpkeepParts& parts_;
  Recompressor& recompressor_;
};

}  // namespace dictfs::store
