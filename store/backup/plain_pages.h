// The way round for pages whose records cannot travel or be stored as they are.
#pragma once

#include <vector>

#include "store/data/record.h"

namespace dictfs::store {

struct Engine;

// Reads any page that has a record, wherever that moves meanwhile. Throws the error if it is
// damaged or gone.
void read_stored_page(Engine& engine, PageRef page, MutableBytes out);

// A record with the bytes of its payload.
struct OwnedRecord {
  size_t first_slot = 0;
  Record descriptor;  // Without a payload.
  Bytes payload;

  Record whole() const {
    Record record = descriptor;
    record.payload = payload;
    return record;
  }
};

// Encodes the whole pages of one quad, from `first_slot` on, with no dictionary and no bases.
std::vector<OwnedRecord> encode_plainly(size_t first_slot, ByteView pages);

}  // namespace dictfs::store
