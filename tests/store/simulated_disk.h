// A disk behind the store's file interface that knows what has been synced, so that it can fail any
// call and show what a power cut could leave.
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <random>
#include <string>
#include <vector>

#include "store/common/operations.h"
#include "store/host/directory.h"

namespace dictfs::test {

// For a store without threads.
class SimulatedDisk {
 public:
  // Runs before each call that changes the disk, and after each database commit. It may throw, to
  // fail the call. `name` is empty for the folder itself.
  std::function<void(std::string_view call, const std::string& name)> on_call;
  // True makes a sync do nothing, as if the store had left it out.
  std::function<bool(const std::string& name)> skips_sync;

  // A store that is opened with these options runs on this disk, which must outlive it.
  store::OpenOptions under(store::OpenOptions options);

  // Writes one possible outcome of a power cut into a new folder: each sector, file size and change
  // of name that was not synced may have reached the disk or not.
  void cut_power(const std::string& folder, std::mt19937_64& random);

 private:
  class Directory;
  class File;
  struct Node {
    std::unique_ptr<store::File> host;  // Shows what the running store sees.
    Bytes synced;
  };
  using Names = std::map<std::string, std::shared_ptr<Node>>;
  struct NameChange {
    std::string removed;
    std::string added;
    std::shared_ptr<Node> node;
  };

  void announce(std::string_view call, const std::string& name) const;
  void change_name(NameChange change);
  static void apply(const NameChange& change, Names& names);

  Names names_;
  Names synced_names_;
  std::vector<NameChange> unsynced_changes_;
};

}  // namespace dictfs::test
