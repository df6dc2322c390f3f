#pragma once

#include <chrono>
#include <span>
#include <string_view>

#include "codecs/compressor.h"

namespace dictfs::store {

struct StoreOptions {
  codecs::Mode mode = codecs::Mode::standard;
  codecs::CompressorOptions compressor;
  bool dedup = false;
  size_t cache_bytes = 48 * kMiB;  // For loaded dictionaries and pages that were read ahead.
  size_t threads = default_threads();
  std::chrono::seconds commit_interval{5};
  // The mode that an idle store recompresses data in, once that has not changed for so long.
  codecs::Mode background = codecs::Mode::off;
  std::chrono::seconds background_after{600};

  // Applies one option such as "mode=max". Returns false if its name is not one of names(), and
  // throws a refusal (EINVAL) that says what is allowed if its value is bad.
  bool apply(std::string_view option);
  // Applies a comma-separated list, passing over options that are not the store's.
  void apply_all(std::string_view list);
  static std::span<const std::string_view> names();
  static size_t default_threads();
};

}  // namespace dictfs::store
