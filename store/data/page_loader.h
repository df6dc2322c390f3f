#pragma once

#include <span>

#include "store/data/dictionary_directory.h"
#include "store/data/record_reader.h"

namespace dictfs::store {

// Reads, checks and decodes pages. Thread-safe; call it without the metadata lock.
class PageLoader {
 public:
  PageLoader(uint64_t store_id, SegmentReader& segments, DictionaryDirectory& dictionaries)
      : store_id_(store_id), segments_(segments), dictionaries_(dictionaries) {}

  // Fills kPageBytes of `out` for each page. Neighbouring records share one read.
  void load(std::span<const PageLocation> pages, MutableBytes out, OpenMode mode = OpenMode::read);
  RecordReader new_reader(OpenMode mode = OpenMode::read);
  // Whether loading the page would wait for the network.
  bool is_far(const PageLocation& at);

 private:
  uint64_t store_id_;
  SegmentReader& segments_;
  DictionaryDirectory& dictionaries_;
};

}  // namespace dictfs::store
