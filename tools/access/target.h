// TARGET on the command line, and running an operation on it wherever its store is.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "fs/control/operation.h"

namespace dictfs::tools {

using fs::control::Json;

struct Target {
  std::string store_path;  // Absolute.
  // What was named, from the store's root, as Browser::resolve() takes it: "/" or "/a/b".
  std::string inner_path = "/";
};

// Takes a store, an image, a mount or a path in a mount. Throws a refusal for anything else.
Target resolve_target(const std::string& path);
// Also takes STORE/PATH for a path inside the store, as if that were mounted. The path may not
// exist.
Target resolve_inner_target(const std::string& path);
// Also takes a path whose end does not exist yet. Gives nothing where a new store could be made:
// for an empty or missing folder outside every store and mount.
std::optional<Target> resolve_destination(const std::string& path);
// The inner path of `path`, which leads on from `target`. If nothing is there, it may instead be
// the path of a file in a mount of the same store.
std::string inner_path_below(const Target& target, const std::string& path);

// Runs one of control::standard_operations(): in the process that holds the store if there is one,
// else here, with the store opened for no more than the operation needs and closed afterwards.
// Shows progress on a terminal, and Ctrl-C cancels. `stream` is the operation's Call::stream.
Json run_operation(const Target& target, std::string_view name, const Json& request,
                   int stream = -1);

}  // namespace dictfs::tools
