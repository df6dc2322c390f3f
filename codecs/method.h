// The method table: every way in which a page can be stored.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string_view>

#include "base/bytes.h"
#include "codecs/group.h"

namespace dictfs::codecs {

class Dictionary;

// These numbers are stored in every record. Never change or reuse one.
enum class MethodId : uint8_t {
  raw = 0,
  fill = 1,
  lz4 = 2,
  zstd = 3,
  rle = 4,
  arith = 5,
  lzrun = 6,
  mask = 7,
  lzw = 8,
  bitsplit = 9,
  records = 10,
  zstd_x86 = 11,
  lzarith = 12,
};

struct EncodeSettings {
  const Dictionary* dictionary = nullptr;
  // How hard to search, on the method's own scale; 0 is its default. Decoding never needs it.
  int level = 0;
  // The page's index in its file. Only a hint: a method that uses it stores it in the payload.
  uint64_t page_index = 0;
};

// Both functions are thread-safe, take pages of 0 to kPageBytes bytes, and touch no memory outside
// the spans that they are given.
struct Method {
  MethodId id;
  std::string_view name;
  bool takes_dictionary;
  // Returns the payload's length, or nothing if it does not fit in `payload` or the method cannot
  // express this page.
  std::optional<size_t> (*encode)(ByteView page, const EncodeSettings& settings,
                                  MutableBytes payload);
  // Fills all of `page`, whose length the caller knows, or throws a corruption error.
  void (*decode)(ByteView payload, const Dictionary* dictionary, MutableBytes page);
  // Whether a "page" may also be a group's pages, joined: up to kGroupBytes.
  bool takes_groups = false;
};

// In order of id.
std::span<const Method* const> all_methods();
// Null if there is no such method.
const Method* find_method(MethodId id);
const Method* find_method(std::string_view name);

}  // namespace dictfs::codecs
