#pragma once

#include <optional>
#include <string>
#include <vector>

#include "store/backup/stream.h"
#include "store/store.h"

namespace dictfs::store {

struct SendRequest {
  std::string name;
  std::optional<std::string> parent;
  std::optional<stream::Mark> resume_at;
  bool skips_damaged = false;      // Pages that cannot be read become holes.
  bool finds_all_sharing = false;  // However much of the parent has to be searched.
};

struct SendResult {
  struct Skipped {
    std::string path;
    ByteRange range;
  };

  uint64_t stream_bytes = 0;
  std::vector<Skipped> skipped;
};

// Writes a snapshot, or its difference from another, as a stream. Changes nothing, and the store
// may be in any use meanwhile. The error for a damaged page names its file.
SendResult send(Store& store, const SendRequest& request, const stream::Sink& sink,
                const ProgressCallback& progress);

}  // namespace dictfs::store
