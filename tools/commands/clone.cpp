#include <fmt/core.h>

#include <cerrno>
#include <filesystem>
#include <nlohmann/json.hpp>

#include "base/text.h"
#include "tools/access/mount_table.h"
#include "tools/access/target.h"
#include "tools/cli/json_output.h"
#include "tools/cli/terminal.h"
#include "tools/commands/commands.h"

namespace dictfs::tools {
namespace {

// Its last name need not exist, and is not followed if it is a symbolic link.
Target resolve_place(const std::filesystem::path& path) {
  const auto location = locate(path);
  const std::string name = path.filename();
  const bool is_root = location && (location->is_mount_point() || !location->mount);
  if (name.empty() || name == "." || name == ".." ||
      (is_root && !std::filesystem::is_symlink(std::filesystem::symlink_status(path)))) {
    return resolve_inner_target(path);
  }
  Target target = resolve_inner_target(path.has_parent_path() ? path.parent_path() : ".");
  target.inner_path = std::filesystem::path(target.inner_path) / name;
  return target;
}

std::string without_final_slashes(std::string path) {
  while (path.size() > 1 && path.ends_with('/')) path.pop_back();
  return path;
}

int run_clone(const Arguments& arguments) {
  const Target source = resolve_place(arguments.get("SOURCE"));
  const std::string from = without_final_slashes(source.inner_path);
  std::string given = arguments.get("DEST");
  if (given.ends_with('/')) given += std::filesystem::path(from).filename();
  Target destination;
  try {
    destination = resolve_place(given);
  } catch (const Error& error) {
    throw error.within("the folder for " + given);
  }
  if (source.store_path != destination.store_path) {
    throw Error::refused(
        EXDEV, "the destination is in another store, which cannot share its pages; use cp");
  }
  const Json reply = run_operation(
      destination, "clone",
      {{"source", from}, {"destination", without_final_slashes(destination.inner_path)}});
  if (arguments.has("--json")) {
    print_json(reply);
  } else {
    fmt::print("Cloned {} ({}).\n", count_of(reply.at("inodes"), "inode"),
               format_size(reply.at("bytes")));
  }
  return 0;
}

}  // namespace

Command clone_command() {
  using enum Parameter::Kind;
  return {.name = "clone",
          .summary = "Copy a file or tree inside a store, sharing all pages",
          .details = "Both paths are in a mount, or are STORE/PATH. Nothing is overwritten.",
          .parameters = {{required, "SOURCE", "A file or folder, which may be in a snapshot"},
                         {required, "DEST", "The copy's path, or a folder and a final slash"},
                         kJsonParameter},
          .examples = {"dictfs clone ~/data/.snapshots/monday/project ~/data/old-project",
                       "dictfs clone data.store/disk.img data.store/test.img"},
          .run = run_clone,
          .action = "clone"};
}

}  // namespace dictfs::tools
