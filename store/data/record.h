// A record is one page as it lies in a segment: checksum, descriptor, payload.
#pragma once

#include "base/bytes.h"
#include "codecs/method.h"
#include "store/common/ids.h"
#include "store/common/page.h"

namespace dictfs::store {

struct Record {
  codecs::MethodId method = codecs::MethodId::raw;
  DictionaryId dictionary = DictionaryId::none;
  size_t page_bytes = kPageBytes;  // What the payload decodes to. Zeros make up the rest.
  ByteView payload;

  // The checksum covers the store and the page's name, but not the position, so a record can be
  // moved by copying and yet never passes for another.
  void append_to(Bytes& out, uint64_t store_id, PageRef page) const;
  // `stored` is exactly one record. Throws a corruption error.
  static Record parse(ByteView stored, uint64_t store_id, PageRef page);
  // Fills `out`, a whole page. `loaded` is the record's dictionary, and null if it has none.
  void decode(const codecs::Dictionary* loaded, MutableBytes out) const;
};

}  // namespace dictfs::store
