#pragma once

#include "codecs/dictionary.h"

namespace dictfs::codecs {

// The dictionary as a file that zstd's own tools take. Plain content gets entropy tables.
Bytes in_zstd_format(const Dictionary& dictionary);

}  // namespace dictfs::codecs
