#pragma once

#include <vector>

#include "base/function_ref.h"
#include "store/image/image_format.h"
#include "store/meta/key.h"

namespace dictfs::store::image {

// Turns an untrusted catalog into the rows of a store, each table's in key order. No row is taken
// from the catalog as it is: each is built from checked values, and all counts are counted here.
// So whatever the catalog holds, the rows form one tree whose pages exist, or this throws.
//
// Returns the lengths of the segments that the rows divide the records into, from number 1 on.
std::vector<uint64_t> expand_catalog(const Header& header, ByteView stored, Allowance& allowance,
                                     FunctionRef<void(const Row&)> add);

}  // namespace dictfs::store::image
