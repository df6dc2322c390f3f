// A record is one group of pages as it lies in a segment: checksum, descriptor, payload.
#pragma once

#include <array>

#include "base/bytes.h"
#include "codecs/method.h"
#include "store/common/ids.h"
#include "store/common/page.h"

namespace dictfs::store {

struct Record {
  codecs::MethodId method = codecs::MethodId::raw;
  DictionaryId dictionary = DictionaryId::none;
  size_t page_count = 1;
  // The payload decodes to this much of each page, joined. Zeros make up the rest.
  std::array<size_t, codecs::kGroupPages> page_bytes = {kPageBytes};
  codecs::Bases bases;
  ByteView payload;

  // The checksum covers the store and the first page's name, but not the position, so a record can
  // be moved by copying and yet never passes for another.
  void append_to(Bytes& out, uint64_t store_id, PageRef first) const;
  // `stored` is exactly one record. Throws a corruption error.
  static Record parse(ByteView stored, uint64_t store_id, PageRef first);
  // Fills page_count whole pages of `out`. `loaded` is the record's dictionary, and null if it has
  // none; `history` is its bases, each without its trailing zeros.
  void decode(const codecs::Dictionary* loaded, ByteView history, MutableBytes out) const;
};

}  // namespace dictfs::store
