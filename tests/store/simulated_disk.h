// A disk behind the store's file interface that knows what has been synced, so that it can fail any
// call and show what a power cut could leave.
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <mutex>
#include <random>
#include <string>
#include <vector>

#include "store/common/operations.h"
#include "store/host/directory.h"

namespace dictfs::test {

// Carries out one call at a time, so a store may use it from several threads.
class SimulatedDisk {
 public:
  // Runs before each call that changes the disk, and may throw to fail it. `name` is empty for the
  // folder itself. It also runs at the stages of a database commit, where can_fail() is false.
  std::function<void(std::string_view call, const std::string& name)> on_call;
  static bool can_fail(std::string_view call) { return !call.starts_with("committ"); }
  // Runs before each write and database commit, and may block: other calls go on meanwhile.
  std::function<void(const std::string& name)> before_write;
  // What it says of its space, if not what the host does.
  std::optional<store::HostSpace> space;
  // True makes a sync do nothing, as if the store had left it out.
  std::function<bool(const std::string& name)> skips_sync;

  // Keeps all calls waiting, so that on_call can be changed.
  std::unique_lock<std::recursive_mutex> hold() { return std::unique_lock(mutex_); }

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
    std::optional<Bytes> midway;  // Stands in for `host` at a stage of a database commit.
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

  std::recursive_mutex mutex_;
  Names names_;
  Names synced_names_;
  std::vector<NameChange> unsynced_changes_;
};

}  // namespace dictfs::test
