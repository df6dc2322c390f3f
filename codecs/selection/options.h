// What a user can say about how a whole store is compressed.
#pragma once

#include <optional>
#include <vector>

#include "codecs/dictionary.h"
#include "codecs/method.h"

namespace dictfs::codecs {

struct CompressorOptions {
  // When set, exactly these are candidates, whatever the type and mode. Raw is always allowed.
  std::optional<std::vector<MethodId>> methods;
  // When set, only these kinds are made or used.
  std::optional<std::vector<DictionaryKind>> dictionary_kinds;
  // A page that would save less is stored raw.
  unsigned min_saving_percent = 3;
  // How many dynamic dictionaries are candidates at once.
  size_t max_dictionaries = 64;
};

}  // namespace dictfs::codecs
