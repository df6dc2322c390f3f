#include "tools/access/target.h"

#include <fmt/core.h>
#include <sys/stat.h>

#include <cerrno>
#include <filesystem>
#include <nlohmann/json.hpp>

#include "fs/control/client.h"
#include "fs/filesystem.h"
#include "store/host/image_path.h"
#include "store/host/layout.h"
#include "tools/access/mount_server.h"
#include "tools/access/mount_table.h"
#include "tools/access/open_store.h"
#include "tools/cli/progress_meter.h"
#include "tools/cli/shell_word.h"

namespace dictfs::tools {
namespace {

namespace control = fs::control;

Target target_in_mount(const std::string& path, const MountEntry& mount) {
  if (mount.is_dead()) {
    throw Error::refused(ENOTCONN, fmt::format("the process behind {} has ended; run \"dictfs "
                                               "unmount {}\" and mount again",
                                               mount.mount_point, shell_word(mount.mount_point)));
  }
  std::string inner = mount.root == "/" ? "" : mount.root;
  inner += path.substr(mount.mount_point == "/" ? 0 : mount.mount_point.size());
  return {current_store_path(mount), inner.empty() ? "/" : inner};
}

Json run_here(const Target& target, const control::Operation& operation, const Json& request,
              const ProgressCallback& progress, int stream) {
  using Access = store::OpenOptions::Access;
  const bool writes = operation.access == control::Operation::Access::write;
  const auto store =
      open_store(target.store_path, {.access = writes ? Access::read_write : Access::read_only});
  fs::Filesystem filesystem(*store);
  Json reply;
  try {
    reply = operation.run({filesystem, request, progress, {}, [](const Json&) {}, false, stream});
  } catch (const Error& error) {
    // Keeps the work that was done before an interruption.
    if (error.kind() == Error::Kind::refused) store->close();
    throw;
  }
  store->close();
  return reply;
}

// The folder of the store that `whole` leads into.
std::optional<std::filesystem::path> store_above(std::filesystem::path whole) {
  while (whole.has_relative_path()) {
    whole = whole.parent_path();
    if (has_store_files(whole)) return whole;
  }
  return std::nullopt;
}

Error absence_of(const std::string& path) {
  const auto store = store_above(absolute_path(path));
  if (!store) return Error::refused(ENOENT, "it does not exist; check the path");
  return Error::refused(ENOENT, fmt::format("this command takes a whole store, so name only {}",
                                            shell_word(store->string())));
}

}  // namespace

Target resolve_target(const std::string& path) {
  const auto location = locate(path);
  if (!location) throw absence_of(path);
  if (location->mount) {
    const bool is_inner_store = !location->is_mount_point() && has_store_files(path);
    if (!is_inner_store) return target_in_mount(location->path, *location->mount);
  }
  struct stat status {};
  if (store::is_image(path)) return {location->path};
  if (stat(path.c_str(), &status) != 0 || !S_ISDIR(status.st_mode) ||
      store::classify_folder(path) != store::FolderKind::store) {
    throw Error::refused(EINVAL,
                         "it is neither a dictfs store nor in a dictfs mount; check the path");
  }
  return {location->path};
}

Target resolve_inner_target(const std::string& path) {
  // The host cannot follow a path into an image.
  for (size_t slash = path.find('/', 1); slash != std::string::npos;
       slash = path.find('/', slash + 1)) {
    if (!store::is_image(path.substr(0, slash))) continue;
    return {absolute_path(path.substr(0, slash)),
            std::filesystem::path(path.substr(slash)).lexically_normal()};
  }
  const auto location = locate(path);
  if (location && (location->mount || has_store_files(path))) return resolve_target(path);
  const std::string whole = absolute_path(path);
  const auto above = store_above(whole);
  if (!above) return resolve_target(path);
  return {resolve_target(*above).store_path,
          "/" + std::filesystem::path(whole).lexically_relative(*above).string()};
}

std::optional<Target> resolve_destination(const std::string& path) {
  const std::filesystem::path whole = absolute_path(path);
  std::filesystem::path found = whole;
  while (!locate(found)) found = found.parent_path();
  const auto location = locate(found);
  const bool is_ours =
      (location && location->mount) || has_store_files(found) || store_above(found);
  if (found == whole) {
    std::error_code ignored;
    const bool is_empty_folder = !is_ours && std::filesystem::is_directory(whole, ignored) &&
                                 store::classify_folder(whole) == store::FolderKind::vacant;
    if (is_empty_folder) return std::nullopt;
    return resolve_inner_target(path);
  }
  if (!is_ours) return std::nullopt;
  Target target = resolve_inner_target(found);
  target.inner_path += "/" + whole.lexically_relative(found).string();
  return target;
}

std::string inner_path_below(const Target& target, const std::string& path) {
  const std::filesystem::path below = std::filesystem::path(path).relative_path();
  std::string inner = (target.inner_path / below).lexically_normal();
  try {
    const auto location = locate(path);
    if (!location || !location->mount) return inner;
    const MountEntry& mount = *location->mount;
    Target other = target_in_mount(location->path, mount);
    const bool names_a_file = mount.root == "/" && locate(mount.mount_point + inner);
    if (other.store_path == target.store_path && !names_a_file) return std::move(other.inner_path);
  } catch (const Error&) {
    // Then it is no path in a mount of this store.
  }
  return inner;
}

Json run_operation(const Target& target, std::string_view name, const Json& request, int stream) {
  ProgressMeter meter;
  if (auto client = control::Client::connect(target.store_path)) {
    try {
      client->attach_stream(stream);
      return client->call(name, request, meter.callback());
    } catch (const Error& error) {
      if (error.code() != ESHUTDOWN) throw;
    }
  }
  const control::OperationTable operations = control::standard_operations();
  return run_here(target, control::find_operation(operations, name), request, meter.callback(),
                  stream);
}

}  // namespace dictfs::tools
