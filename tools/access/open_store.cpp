#include "tools/access/open_store.h"

#include <fmt/core.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include <algorithm>
#include <cerrno>
#include <filesystem>
#include <fstream>
#include <nlohmann/json.hpp>
#include <thread>

#include "base/log.h"
#include "base/text.h"
#include "fs/control/client.h"
#include "store/host/image_path.h"
#include "store/host/layout.h"
#include "store/store.h"
#include "tools/access/mount_server.h"
#include "tools/access/mount_table.h"
#include "tools/cli/shell_word.h"
#include "tools/cli/signals.h"

namespace dictfs::tools {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

// How long a mount's process may take to notice that it was unmounted, or to exit after its close.
constexpr auto kGrace = 2s;
constexpr auto kBetweenTries = 10ms;

struct Holder {
  std::string description;  // Completes "the store is ...", with the next step.
  enum class State { staying, unknown, closing } state = State::unknown;
};

// Empty if the kernel does not show it. Its lines begin "1: FLOCK ADVISORY WRITE 412 08:01:1234".
std::string locking_pid(const std::string& path) {
  struct stat folder {};
  if (stat(path.c_str(), &folder) != 0) return "";
  const std::string file =
      fmt::format("{:02x}:{:02x}:{}", major(folder.st_dev), minor(folder.st_dev), folder.st_ino);
  std::ifstream locks("/proc/locks");
  for (std::string line; std::getline(locks, line);) {
    const auto fields = split(line, ' ');
    if (fields.size() > 5 && fields[1] == "FLOCK" && fields[5] == file) {
      return std::string(fields[4]);
    }
  }
  return "";
}

std::string command_line_of(const std::string& pid) {
  std::string line;
  std::getline(std::ifstream("/proc/" + pid + "/cmdline"), line);
  std::ranges::replace(line, '\0', ' ');
  return line.substr(0, line.find_last_not_of(' ') + 1);
}

Holder find_holder(const std::string& path) {
  const fs::control::Json status = fs::control::Client::status_of(path);
  const bool answered = status.is_object();
  if (answered && status.at("closing").get<bool>()) return {"", Holder::State::closing};
  const bool has_pid = answered && status.at("pid") != 0;
  const std::string pid = has_pid ? status.at("pid").dump() : locking_pid(path);
  const std::string process = pid.empty() ? "" : " (pid " + pid + ")";
  if (const auto mount = live_mount_of(path)) {
    return {fmt::format("already mounted {}at {}{}; run \"dictfs unmount {}\" first",
                        mount->read_only ? "read-only " : "", mount->mount_point, process,
                        shell_word(mount->mount_point)),
            Holder::State::staying};
  }
  if (!answered) {
    const std::string command = pid.empty() ? "" : command_line_of(pid);
    return {fmt::format("in use by {}{}; wait for it to end, or stop it",
                        command.empty() ? "another process" : '"' + command + '"', process)};
  }
  const auto activity = status.at("activity").get<std::string>();
  if (!activity.starts_with("mounted")) {
    return {fmt::format("being {}{}; stop that process first", activity, process),
            Holder::State::staying};
  }
  return {
      fmt::format("still {}{}, in another mount namespace or by files left open after a lazy "
                  "unmount; end that use first",
                  activity, process)};
}

}  // namespace

bool has_store_files(const std::string& folder) {
  const auto has = [&](const char* name) {
    return access((folder + "/" + name).c_str(), F_OK) == 0;
  };
  return (has(store::kFormatFile) && has(store::kDatabaseFile)) || store::is_image(folder);
}

bool is_free(const std::string& path, bool exclusive) {
  try {
    store::lock_store(path, exclusive);
  } catch (const Error& error) {
    // Opening the store explains any other failure better.
    return error.code() != EBUSY;
  }
  return true;
}

void wait_until_free(const std::string& path, bool exclusive) {
  const auto location = locate(path);
  if (!location) return;
  if (location->is_mount_point()) {
    throw Error::refused(EINVAL, fmt::format("it is a mount, not a store; its store is {}",
                                             known_store_path(*location->mount)));
  }
  const auto start = Clock::now();
  auto deadline = start + kGrace;
  bool announced = false;
  while (!is_free(path, exclusive)) {
    throw_if_stop_requested();
    const Holder holder = find_holder(location->path);
    if (holder.state == Holder::State::closing) {
      deadline = Clock::now() + kGrace;
      if (Clock::now() > start + kGrace && !std::exchange(announced, true)) {
        log_info("waiting for the last commit of {}", path);
      }
    } else if (holder.state == Holder::State::staying || Clock::now() > deadline) {
      throw Error::refused(EBUSY, "the store is " + holder.description);
    }
    std::this_thread::sleep_for(kBetweenTries);
  }
}

std::unique_ptr<store::Store> open_store(const std::string& path, const store::OpenOptions& open) {
  while (true) {
    wait_until_free(path, open.access != store::OpenOptions::Access::read_only);
    try {
      return std::make_unique<store::Store>(path, open);
    } catch (const Error& error) {
      const bool lost_a_race = error.kind() == Error::Kind::refused && error.code() == EBUSY;
      if (!lost_a_race) throw;
    }
  }
}

void make_store(const std::string& path, const std::string& default_options) {
  const std::string parent = std::filesystem::path(absolute_path(path)).parent_path();
  if (!locate(parent)) {
    throw Error::refused(
        ENOENT, fmt::format("the folder {} does not exist; check the path, or make it", parent));
  }
  store::create_store(path, default_options);
}

bool make_store_if_vacant(const std::string& path) {
  wait_until_free(path, true);
  if (store::classify_folder(path) != store::FolderKind::vacant) return false;
  make_store(path, "");
  return true;
}

}  // namespace dictfs::tools
