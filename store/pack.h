#pragma once

#include <string>

#include "base/function_ref.h"
#include "base/progress.h"
#include "codecs/policy.h"

namespace dictfs::store {

class Store;

// Makes the image `name` in `folder`, of the files that `fill` puts into an empty store. That
// store is made in `folder` too, and is left for the caller to remove. The image is durable when
// this returns its size. The same calls in `fill` give the same bytes.
uint64_t pack_image(const std::string& folder, const std::string& name, codecs::Mode mode,
                    FunctionRef<void(Store&)> fill, const ProgressCallback& progress);

}  // namespace dictfs::store
