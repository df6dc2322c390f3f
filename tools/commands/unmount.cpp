#include <fcntl.h>
#include <fmt/core.h>
#include <spawn.h>
#include <sys/mount.h>
#include <sys/wait.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <nlohmann/json.hpp>

#include "base/log.h"
#include "fs/control/client.h"
#include "fs/control/protocol.h"
#include "tools/access/mount_server.h"
#include "tools/access/mount_table.h"
#include "tools/access/open_store.h"
#include "tools/cli/shell_word.h"
#include "tools/commands/commands.h"
#include "tools/mounting/error_capture.h"
#include "tools/mounting/flags.h"

namespace dictfs::tools {
namespace {

using Clock = std::chrono::steady_clock;

namespace control = fs::control;

Error busy(const std::string& mount_point) {
  return Error::refused(EBUSY, fmt::format("it is busy; close the files and leave the folders in "
                                           "it (\"fuser -vm {}\" shows who uses them)",
                                           shell_word(mount_point)));
}

void detach_as_user(const std::string& mount_point, bool lazy) {
  const ErrorCapture capture;
  const std::array<const char*, 5> words = {"fusermount3", lazy ? "-uz" : "-u", "--",
                                            mount_point.c_str(), nullptr};
  // Its message is matched below, so it must not be translated.
  std::array<char*, 1> no_environment{};
  pid_t child = 0;
  const int code = posix_spawnp(&child, words[0], nullptr, nullptr,
                                const_cast<char* const*>(words.data()), no_environment.data());
  if (code != 0) throw Error::io(code, "cannot run fusermount3 (package fuse3)");
  int status = 0;
  TEMP_FAILURE_RETRY(waitpid(child, &status, 0));
  if (status == 0) return;
  const std::string reason = capture.text();
  if (reason.ends_with("busy")) throw busy(mount_point);
  throw Error::refused(EPERM,
                       reason + "; if another user mounted it, ask them or root to unmount it");
}

void detach(const std::string& mount_point, bool lazy) {
  if (umount2(mount_point.c_str(), UMOUNT_NOFOLLOW | (lazy ? MNT_DETACH : 0)) == 0) return;
  if (errno == EBUSY) throw busy(mount_point);
  if (errno != EPERM) throw Error::io(errno, "the kernel refused");
  detach_as_user(mount_point, lazy);
}

MountEntry find_mount(const std::string& path) {
  const auto location = locate(path);
  if (!location) throw Error::refused(ENOENT, "it does not exist; check the path");
  if (location->is_mount_point()) return *location->mount;
  if (const auto mounts = mounts_of(location->path); !mounts.empty()) return mounts.front();
  if (!location->mount) {
    throw Error::refused(EINVAL, "it is not a dictfs mount; \"findmnt -t fuse.dictfs\" lists them");
  }
  throw Error::refused(EINVAL, fmt::format("it is inside a mount; name the mount point, {}",
                                           location->mount->mount_point));
}

std::optional<MountEntry> other_view_of(const MountEntry& mount) {
  for (const MountEntry& other : dictfs_mounts()) {
    if (other.device == mount.device && other.id != mount.id) return other;
  }
  return std::nullopt;
}

Error kept_elsewhere(pid_t pid) {
  const std::string cause = "it is detached here, but another mount namespace still has it";
  if (pid == 0) return Error::refused(EBUSY, cause + "; unmount it there");
  return Error::refused(
      EBUSY, fmt::format("{0} (pid {1}); unmount it there, or run \"kill {1}\"", cause, pid));
}

// The process is asked first, since it may be gone a moment after the unmount.
void detach_and_await_close(const MountEntry& mount, const MountServer& server) {
  std::optional<Clock::time_point> next_check;
  bool is_detached = false;
  const auto on_ready = [&](const control::Json& /*notice*/) {
    detach(mount.mount_point, false);
    is_detached = true;
    next_check = Clock::now() + std::chrono::seconds(3);
  };
  const auto check_is_closing = [&](const Progress&) {
    if (!next_check || Clock::now() < *next_check) return;
    next_check.reset();
    if (server.is_serving()) throw kept_elsewhere(server.pid);
  };
  try {
    server.connect().call(control::kAwaitCloseOperation, {}, check_is_closing, on_ready);
  } catch (const Error&) {
    // A reader has nothing to lose.
    if (server.is_writer || !is_detached) throw;
  }
}

void clear_dead_mount(const MountEntry& mount) {
  detach(mount.mount_point, false);
  log_warning("the process behind {} had ended; changes after its last commit are lost",
              mount.mount_point);
}

bool sync_through(const std::string& mount_point) {
  const Descriptor root(open(mount_point.c_str(), O_RDONLY | O_CLOEXEC));
  return root && fsync(root.get()) == 0;
}

// Without a word from the process, the store's lock is all there is to go by.
void unmount_unreachable(const MountEntry& mount, bool has_other_view) {
  const bool has_store = has_store_files(mount.store_path);
  if (has_store && !mount.admits_caller() && is_free(mount.store_path, true)) {
    return clear_dead_mount(mount);
  }
  const bool has_no_writer = mount.read_only && has_store && is_free(mount.store_path, false);
  const bool is_synced = sync_through(mount.mount_point);
  detach(mount.mount_point, false);
  if (is_synced && has_other_view) return;
  try {
    if (has_store && !has_other_view) wait_until_free(mount.store_path, true);
  } catch (const Error&) {
    // Other readers may share the store, and a writer is reported below.
  }
  if (has_no_writer || (is_synced && mount.read_only)) return;
  throw Error::refused(
      EHOSTUNREACH,
      fmt::format("it is detached{}, but its process cannot be reached from here, so the outcome "
                  "of the last commit is unknown; see its log",
                  is_synced ? ", and all that was written before this command is durable" : ""));
}

// Returns another place where the store is still mounted, if there is one.
std::optional<MountEntry> unmount(const MountEntry& mount) {
  if (mount.is_dead()) {
    clear_dead_mount(mount);
    return std::nullopt;
  }
  auto other = other_view_of(mount);
  const auto server = MountServer::find(mount);
  if (!server) {
    unmount_unreachable(mount, other.has_value());
  } else if (other) {
    detach(mount.mount_point, false);
    server->sync();
  } else {
    detach_and_await_close(mount, *server);
  }
  return other;
}

std::optional<MountEntry> unmount_as_asked(const Arguments& arguments) {
  const MountEntry mount = find_mount(arguments.get("DIR"));
  if (!arguments.has("--lazy")) return unmount(mount);
  detach(mount.mount_point, true);
  return std::nullopt;
}

int run_unmount(const Arguments& arguments) {
  if (const auto other = unmount_as_asked(arguments))
    log_info("the store is still mounted at {}", other->mount_point);
  return 0;
}

int run_unmount_helper(const Arguments& arguments) {
  if (arguments.has("-N")) enter_mount_namespace(arguments.get("-N"));
  try {
    // Like umount(8) itself, this says nothing when it succeeds.
    unmount_as_asked(arguments);
    return 0;
  } catch (const Error& error) {
    const auto place = error.code() == EBUSY ? locate(arguments.get("DIR")) : std::nullopt;
    if (!arguments.has("-r") || !place || !place->is_mount_point()) throw;
    remount(*place->mount, MountOptions({"ro"}), Unnamed::stays);
    log_warning("{} is busy, and has been made read-only instead", place->path);
    return 0;
  }
}

}  // namespace

Command unmount_command() {
  using enum Parameter::Kind;
  return {
      .name = "unmount",
      .summary = "Unmount, and wait until all is durable",
      .details =
          "Returns when the store is free. Fails unless it knows that the last commit\nsucceeded.",
      .parameters = {{required, "DIR", "The mount point, or its store"},
                     {flag, "-l,--lazy", "Detach even if busy, and wait for nothing"}},
      .examples = {"dictfs unmount ~/data"},
      .run = run_unmount,
      .action = "unmount"};
}

Command unmount_helper_command() {
  Command command = unmount_command();
  for (const char* name : {"-f", "-n", "-v"}) {
    command.parameters.push_back({Parameter::Kind::flag, name, "Ignored"});
  }
  command.parameters.push_back({Parameter::Kind::option, "-t", "Ignored", "TYPE"});
  command.parameters.push_back({Parameter::Kind::flag, "-r", "If it is busy, make it read-only"});
  command.parameters.push_back(kNamespaceParameter);
  command.run = run_unmount_helper;
  command.examples = {"umount /mnt/data"};
  command.exit_codes = kMountHelperExitCodes;
  return command;
}

}  // namespace dictfs::tools
