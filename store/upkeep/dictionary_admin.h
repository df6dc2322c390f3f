// What a user can do to a store's dictionaries. All of it is safe beside readers and writers, and
// each change is durable when it returns.
#pragma once

#include <span>
#include <string>
#include <string_view>

#include "store/store.h"

namespace dictfs::store {

// By its number or its name. Throws a refusal (ENOENT) if there is none.
DictionaryId find_dictionary(Store& store, std::string_view number_or_name);

// Adds a static dictionary that stays until it is removed. `name` may be empty.
DictionaryId add_dictionary(Store& store, Bytes content, codecs::DataType type,
                            const std::string& name);

struct Removal {
  std::vector<DictionaryId> erased;
  std::vector<DictionaryId> retired;  // No new page uses them, and they go with their last page.
};
// Also takes the catenations that they are part of.
Removal remove_dictionaries(Store& store, std::span<const DictionaryId> ids);
// Takes all that can hold users' data, which is all but the built-in ones, and the samples that
// were kept for learning.
Removal remove_all_dictionaries(Store& store);

// Pages from all over the store, for training, but none from files that are kept out of learning.
std::vector<Bytes> sample_stored_pages(Store& store, const ProgressCallback& progress);

}  // namespace dictfs::store
