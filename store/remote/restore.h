// Makes a store's folder from a manifest. It fetches the metadata, and no segment.
#pragma once

#include "base/progress.h"
#include "store/remote/remote_file.h"

namespace dictfs::store::remote {

// A folder inside the store's, in which the new files are made.
inline constexpr const char* kStagingFolder = "remote.new";

// The files of one state, apart from the store's own until they are installed. The caller holds the
// store's lock.
class StagedState {
 public:
  StagedState(const std::string& store_path, Vault& vault, const Manifest& manifest,
              const ProgressCallback& progress);

  // Replaces the store's metadata. Fills in the catalog and the generation. If it is cut off, a new
  // store is none yet, and a reader's is Role::switching_reader.
  void install(RemoteFile& file);

 private:
  struct Remove {
    void operator()(std::string* path) const;
  };

  const std::string store_path_;
  const std::unique_ptr<std::string, Remove> path_;
  SegmentParts segments_;
  uint64_t generation_ = 0;
};

}  // namespace dictfs::store::remote
