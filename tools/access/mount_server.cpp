#include "tools/access/mount_server.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <nlohmann/json.hpp>

#include "fs/control/protocol.h"
#include "tools/access/open_store.h"

namespace dictfs::tools {
namespace {

namespace control = fs::control;

// Long, since taking a slow process for an absent one fails the command.
constexpr auto kPatience = std::chrono::seconds(30);

std::string key_at(const std::string& path) {
  return control::folder_key(control::open_folder(path));
}

std::optional<MountServer> find_quietly(const MountEntry& mount) {
  try {
    return MountServer::find(mount);
  } catch (const Error&) {
    return std::nullopt;
  }
}

}  // namespace

std::optional<MountServer> MountServer::find(const MountEntry& mount) {
  MountServer server;
  server.owner_ = mount.owner;
  for (const control::AbstractName& name : control::abstract_names()) {
    server.name_ = name;
    if (name.mount_device == mount.device && server.identify(mount)) return server;
  }
  server.name_.reset();
  server.store_path = mount.store_path;
  return server.identify(mount) ? std::optional(server) : std::nullopt;
}

bool MountServer::identify(const MountEntry& mount) {
  control::Json status;
  try {
    auto client = try_connect();
    if (!client) return false;
    status = client->status(kPatience);
  } catch (const Error& error) {
    if (error.code() == EACCES || error.code() == EAGAIN) throw;
    return false;
  }
  // A process of release 1.0 tells no more than its pid.
  if (status.value("mount_device", mount.device) != mount.device) return false;
  pid = status.at("pid");
  is_writer = status.value("writable", true);
  if (name_) store_path = status.at("store_path");
  store_key = name_ ? name_->store_key : key_at(store_path);
  return true;
}

std::optional<control::Client> MountServer::try_connect() const {
  return name_ ? control::Client::connect(*name_, owner_) : control::Client::connect(store_path);
}

control::Client MountServer::connect() const {
  auto client = try_connect();
  if (!client) throw Error::refused(ECONNRESET, "its process has just ended; see its log");
  return std::move(*client);
}

void MountServer::sync() const {
  if (is_writer) connect().call(control::kSyncOperation, {}, ignore_progress);
}

bool MountServer::is_serving() const {
  try {
    const control::Json status = connect().status(kPatience);
    return status.at("pid") == pid && !status.at("closing").get<bool>() &&
           !status.value("mount_device", "unknown").empty();
  } catch (const Error&) {
    return false;
  }
}

std::string current_store_path(const MountEntry& mount) {
  // Whoever can read a store may look at it beside a read-only mount.
  const auto server = mount.read_only ? find_quietly(mount) : MountServer::find(mount);
  if (!server) {
    if (mount.read_only && has_store_files(mount.store_path)) return mount.store_path;
    throw Error::refused(
        EHOSTUNREACH,
        fmt::format("the process behind {} cannot be reached, by name or through {}; run this in "
                    "the network namespace where it was mounted",
                    mount.mount_point, mount.store_path));
  }
  for (const std::string& path : {server->store_path, mount.store_path}) {
    if (key_at(path) == server->store_key) return path;
  }
  throw Error::refused(
      ENOENT, fmt::format("the store of {}, last at {}, has been deleted or is hidden from this "
                          "process; if it is gone, copy the files out before you unmount",
                          mount.mount_point, server->store_path));
}

std::string known_store_path(const MountEntry& mount) {
  const auto server = find_quietly(mount);
  return server ? server->store_path : mount.store_path;
}

std::vector<MountEntry> mounts_of(const std::string& store_path) {
  const std::string key = key_at(store_path);
  const auto names = control::abstract_names();
  std::vector<MountEntry> mounts = dictfs_mounts();
  std::erase_if(mounts, [&](const MountEntry& mount) {
    const bool has_path = mount.store_path == store_path;
    const bool is_claimed = std::ranges::any_of(names, [&](const control::AbstractName& name) {
      return name.store_key == key && name.mount_device == mount.device;
    });
    if (!has_path && !is_claimed) return true;
    const auto server = find_quietly(mount);
    return server ? server->store_key != key : !has_path;
  });
  return mounts;
}

std::optional<MountEntry> live_mount_of(const std::string& store_path) {
  for (const MountEntry& mount : mounts_of(store_path)) {
    if (!mount.is_dead()) return mount;
  }
  return std::nullopt;
}

}  // namespace dictfs::tools
