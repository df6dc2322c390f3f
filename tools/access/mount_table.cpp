#include "tools/access/mount_table.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/vfs.h>

#include <algorithm>
#include <cerrno>
#include <charconv>
#include <filesystem>
#include <fstream>

#include "base/descriptor.h"
#include "base/error.h"
#include "base/text.h"

namespace dictfs::tools {
namespace {

// The kernel writes a space, tab, newline, hash or backslash as \ooo.
std::string unescape(std::string_view field) {
  std::string text;
  for (size_t i = 0; i < field.size(); ++i) {
    if (field[i] == '\\' && i + 3 < field.size()) {
      text += static_cast<char>(std::stoi(std::string(field.substr(i + 1, 3)), nullptr, 8));
      i += 3;
    } else {
      text += field[i];
    }
  }
  return text;
}

uid_t owner_in(std::string_view options) {
  constexpr std::string_view kName = "user_id=";
  uid_t owner = 0;
  for (const std::string_view option : split(options, ',')) {
    if (!option.starts_with(kName)) continue;
    std::from_chars(option.data() + kName.size(), option.data() + option.size(), owner);
  }
  return owner;
}

// ID PARENT DEVICE ROOT MOUNT_POINT OPTIONS [TAG...] - TYPE SOURCE FILESYSTEM_OPTIONS
std::optional<MountEntry> parse_mount(std::string_view line) {
  const auto fields = split(line, ' ');
  const auto dash = std::ranges::find(fields, "-");
  if (dash - fields.begin() < 6 || fields.end() - dash < 4 || dash[1] != "fuse.dictfs") {
    return std::nullopt;
  }
  std::vector<std::string> options;
  for (const std::string_view list : {fields[5], dash[3]}) {
    for (const std::string_view option : split(list, ',')) options.emplace_back(option);
  }
  return MountEntry{std::string(fields[0]), std::string(fields[2]), unescape(fields[3]),
                    unescape(fields[4]),    unescape(dash[2]),      dash[3].starts_with("ro"),
                    std::move(options),     owner_in(dash[3])};
}

std::string mount_id_of(const Descriptor& file) {
  std::ifstream info(fmt::format("/proc/self/fdinfo/{}", file.get()));
  std::string word;
  while (info >> word && word != "mnt_id:") {
  }
  info >> word;
  return word;
}

}  // namespace

bool MountEntry::is_dead() const {
  struct statfs ignored {};
  return statfs(mount_point.c_str(), &ignored) != 0 && (errno == ENOTCONN || errno == ECONNABORTED);
}

bool MountEntry::admits_caller() const {
  // The kernel answers a stranger itself, with blanks.
  struct statfs facts {};
  return statfs(mount_point.c_str(), &facts) == 0 ? facts.f_namelen != 0 : errno != EACCES;
}

std::vector<MountEntry> dictfs_mounts() {
  std::vector<MountEntry> mounts;
  std::ifstream table("/proc/self/mountinfo");
  for (std::string line; std::getline(table, line);) {
    if (auto mount = parse_mount(line)) mounts.push_back(std::move(*mount));
  }
  return mounts;
}

std::optional<Location> locate(const std::string& path) {
  // O_PATH asks nothing of the filesystem at the end of the path.
  const Descriptor file(open(path.c_str(), O_PATH | O_CLOEXEC));
  if (!file && errno == ENOENT) return std::nullopt;
  if (!file && errno == ENOTCONN) {
    throw Error::refused(ENOTCONN, path +
                                       " is in a mount whose process has ended; clear it with "
                                       "\"dictfs unmount\" and mount again");
  }
  if (!file) throw Error::io(errno, "cannot reach " + path);
  std::error_code error;
  Location location{
      std::filesystem::read_symlink(fmt::format("/proc/self/fd/{}", file.get()), error)};
  if (error) throw Error::refused(error.value(), "cannot read /proc/self/fd; mount /proc first");
  const std::string id = mount_id_of(file);
  for (MountEntry& mount : dictfs_mounts()) {
    if (mount.id == id) location.mount = std::move(mount);
  }
  return location;
}

std::string absolute_path(const std::string& path) {
  if (path.empty()) throw Error::refused(ENOENT, "the path is empty");
  if (const auto location = locate(path)) return location->path;
  std::error_code error;
  std::filesystem::path whole = std::filesystem::absolute(path, error);
  if (!error) whole = std::filesystem::weakly_canonical(whole, error);
  if (error) throw Error::io(error.value(), "cannot reach " + path);
  return whole.has_filename() ? whole : whole.parent_path();
}

bool is_within(std::string_view path, std::string_view folder) {
  return folder == "/" || path == folder ||
         (path.starts_with(folder) && path[folder.size()] == '/');
}

}  // namespace dictfs::tools
