#pragma once

#include <deque>

#include "store/data/page_loader.h"

namespace dictfs::store {

// Fetches the pages that a hint names, and so may be gone, moved or damaged. Doing without one is
// always right. For one task on one thread, without the metadata lock.
class StoredPages {
 public:
  // Writes keep to the folder, so that they never wait for a bucket.
  enum class Reach { anywhere, folder };
  StoredPages(Metadata& metadata, PageLoader& loader, Reach reach = Reach::anywhere)
      : metadata_(metadata), loader_(loader), reach_(reach), reader_(loader.new_reader()) {}

  // These give a whole live page until the next call, or else no bytes.
  ByteView any(PageRef page) { return fetch(page, true, true); }
  // Not from a file that was kept out of learning.
  ByteView for_sharing(PageRef page) { return fetch(page, false, true); }
  // Nor one that has bases.
  ByteView for_base(PageRef page) { return fetch(page, false, false); }

 private:
  struct LocatedRun {
    RunId id;
    bool is_private = false;
    std::vector<PageLocation> pages;  // By slot; a hole for a page that is not to be had.
  };

  ByteView fetch(PageRef page, bool even_private, bool even_with_bases);
  const LocatedRun& locate(RunId id);

  Metadata& metadata_;
  PageLoader& loader_;
  const Reach reach_;
  RecordReader reader_;
  std::deque<LocatedRun> runs_;  // The last few.
};

}  // namespace dictfs::store
