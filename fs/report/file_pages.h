// How one regular file is stored, page by page.
#pragma once

#include <optional>
#include <vector>

#include "fs/filesystem.h"

namespace dictfs::fs::report {

struct StoredPage {
  store::PageIndex index{};
  uint64_t logical_bytes = 0;
  store::Run::Slot slot;
  std::optional<codecs::DictionaryKind> dictionary_kind;
  store::Position position;  // Of its share of the record.
  size_t group_pages = 1;
  store::PageRef name;
  std::vector<store::PageRef> bases;
};

struct PageListing {
  std::vector<StoredPage> pages;         // Holes are left out.
  std::optional<store::PageIndex> next;  // Where to go on, unless the file ends here.
};

// Throws EISDIR or EINVAL if `path` leads to anything but a regular file.
Status resolve_regular_file(Filesystem& filesystem, std::string_view path);
codecs::Policy policy_of_file(store::Store& store, const Status& file);

// Up to `limit` stored pages from `first` on. Reads only metadata.
PageListing list_pages(store::Store& store, const Status& file, store::PageIndex first,
                       size_t limit);

struct Explanation {
  size_t encoded_bytes = 0;           // The page without its trailing zeros.
  std::vector<codecs::Trial> trials;  // Smallest first. None for a page of zeros.
};

// Tries all of today's candidates on one page. Throws EINVAL if it lies past the end.
Explanation explain_page(store::Store& store, const Status& file, store::PageIndex index);

}  // namespace dictfs::fs::report
