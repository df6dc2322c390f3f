#pragma once

#include <functional>
#include <mutex>
#include <optional>

#include "base/progress.h"
#include "store/common/operations.h"
#include "store/upkeep/parts.h"

namespace dictfs::store {

// Encodes stored pages anew, file by file, with dictionaries trained on them, and keeps the smaller
// record of each. A page keeps its name, so all that share it gain and no file's times change. The
// old records become garbage. Thread-safe.
class Recompressor {
 public:
  explicit Recompressor(const UpkeepParts& parts) : parts_(parts) {}

  // Takes each run that has had less effort than `mode` gives, or that needs a retired dictionary.
  // Without `mode`, each file gets its own; a file that is set to "off" stays so either way.
  // `on_resized` hears of each live file whose stored size changed.
  RecompressResult run(std::optional<codecs::Mode> mode, const ProgressCallback& progress,
                       const std::function<void(InodeId)>& on_resized);
  // Keeps passes from starting while the result is held. It is not held if one is running.
  std::unique_lock<std::mutex> try_exclude() { return {mutex_, std::try_to_lock}; }

 private:
  class Pass;

  const UpkeepParts& parts_;
  std::mutex mutex_;  // One pass at a time. It guards no member.
};

}  // namespace dictfs::store
