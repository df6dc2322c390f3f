// records (US 2019/0068217): a page as 64-byte records, each in the shortest of seven codings. The
// payload is one identifier for each record, then their bodies, then the Huffman table if any
// record needs it.
#pragma once

#include "codecs/method.h"

namespace dictfs::codecs::records {

// The two halves of kRecordsMethod.
std::optional<size_t> encode(ByteView page, const EncodeSettings& settings, MutableBytes payload);
void decode(ByteView payload, const Dictionary* dictionary, MutableBytes page);

}  // namespace dictfs::codecs::records
