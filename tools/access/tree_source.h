// SOURCE on the command line.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "base/progress.h"
#include "fs/import/source.h"
#include "fs/import/tree_item.h"

namespace dictfs::store {
class Store;
}

namespace dictfs::tools {

// A folder; or a store, an image, or a folder or snapshot in one. A store that is mounted for
// writing is read through its mount, and any other is opened read-only.
class TreeSource {
 public:
  // Throws a refusal for anything else.
  explicit TreeSource(const std::string& path);
  ~TreeSource();

  // The store whose files it reads, in whichever way; empty for other folders.
  const std::string& store_path() const { return store_path_; }
  // Leaves out the folder or file that is at `path` now, if any.
  void leave_out(const std::string& path);
  // Leaves out a mount, given the "0:45" of the mount table.
  void leave_out_device(const std::string& device) { devices_.push_back(device); }

  // As walk_tree().
  std::vector<fs::ImportProblem> walk(const fs::TreeSink& sink, const ProgressCallback& progress);

 private:
  std::string store_path_;
  std::string path_;  // In store_ if there is one, and else on the host.
  std::unique_ptr<store::Store> store_;
  std::vector<std::pair<dev_t, ino_t>> files_;
  std::vector<std::string> devices_;
};

}  // namespace dictfs::tools
