#pragma once

#include <string>

#include "base/descriptor.h"

namespace dictfs::tools {

// A file that the user has named, and that appears whole or not at all. It is made in a hidden,
// private folder beside its place. That goes with this object, or after a kill with the next one
// for the same path.
class StagedFile {
 public:
  static constexpr const char* kName = "staged";

  // Refuses a path that is taken, unless `may_replace` and it is a regular file.
  StagedFile(const std::string& path, bool may_replace);
  StagedFile(const StagedFile&) = delete;
  StagedFile& operator=(const StagedFile&) = delete;
  ~StagedFile();

  // Where to make the file, as kName, and any temporary ones.
  const std::string& folder() const { return folder_; }
  // Moves the file, which must be durable, to its place.
  void install() const;

 private:
  const std::string path_;
  const bool may_replace_;
  std::string parent_;
  std::string folder_;
  Descriptor lock_;
};

}  // namespace dictfs::tools
