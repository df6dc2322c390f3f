// What goes into the compressor and what comes out. A window is the runs that are planned together.
#pragma once

#include <cstdint>
#include <vector>

#include "codecs/dictionary.h"
#include "codecs/group.h"
#include "codecs/method.h"
#include "codecs/policy.h"

namespace dictfs::codecs {

struct Fingerprint;

inline constexpr size_t kRunPages = 64;

struct InputPage {
  // 1 to kPageBytes of them: a page of zeros never gets here, and trailing zeros may have been cut.
  ByteView bytes;
  uint64_t file = 0;
  uint64_t index = 0;  // In the file.
  DataType type = DataType::unknown;
  PageName name = 0;
  // Whether it may be in one group with the page before it, if their names allow that.
  bool may_join = true;
  bool may_have_bases = true;
  // Null keeps it from being a base and from having any.
  const Fingerprint* fingerprint = nullptr;
  // Set by propose_bases(), for this page and those that may join it.
  Bases proposed;
  bool is_near_copy = false;
  // It is known that no page would build on this one, so bases are worth even a small gain.
  bool is_spare = false;
};

// Up to kRunPages pages, of any number of files, that are stored together.
struct PageRun {
  Mode mode = Mode::standard;
  // False keeps the pages out of new dictionaries, and out of each other's groups.
  bool learn = true;
  std::vector<InputPage> pages;

  // How many pages from `first` on may form a group.
  size_t joinable_from(size_t first) const;
};

// Adds the page to the window's last run, or to a new one if that is full or has another policy.
// Takes the page's type from the policy.
void append_page(std::vector<PageRun>& window, InputPage page, const Policy& policy);
// Gives the pages consecutive names. `first` is a multiple of kRunPages.
void name_pages(PageRun& run, PageName first);

struct EncodedGroup {
  size_t page_count = 1;
  MethodId method = MethodId::raw;
  DictionaryPtr dictionary;
  Bases bases;               // Only with lzarith, or with zstd and no dictionary.
  size_t payload_bytes = 0;  // Never more than the pages' length.
};

struct EncodedRun {
  std::vector<EncodedGroup> groups;
  Bytes payloads;  // Back to back, in order.
};

}  // namespace dictfs::codecs
