// Trains the probabilities that go with a dictionary.
#pragma once

#include <span>

#include "codecs/selection/search_space.h"

namespace dictfs::codecs::lzarith {

// Returns a stored model, to be put before `strings` in a dictionary's history. `samples` are
// groups as they will be encoded, and stand for `served_bytes` of them.
Bytes train_model(ByteView strings, std::span<const SourcePage> samples, size_t served_bytes,
                  const Scheduler& scheduler);

}  // namespace dictfs::codecs::lzarith
