#include "tools/mounting/options.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>

#include "store/common/options.h"
#include "tools/cli/command.h"
#include "tools/mounting/spelling.h"

namespace dictfs::tools {
namespace {

using Names = std::span<const std::string_view>;

// A name that ends in = takes a value.
constexpr auto kFuseOptions = std::to_array<std::string_view>(
    {"ro",          "rw",          "suid",         "nosuid",    "dev",     "nodev",
     "exec",        "noexec",      "sync",         "async",     "dirsync", "noatime",
     "allow_other", "allow_root",  "auto_unmount", "sync_read", "debug",   "context=",
     "fscontext=",  "defcontext=", "rootcontext="});

// For this program alone.
constexpr auto kOwnOptions = std::to_array<std::string_view>(
    {"remount", "with_suid", "with_dev", "nosymfollow", "symfollow"});

// Meant for mount(8) or systemd, always in force, or without effect here. libfuse rejects most.
constexpr auto kIgnoredOptions =
    std::to_array<std::string_view>({"defaults",      "auto",         "noauto",
                                     "nofail",        "_netdev",      "user",
                                     "user=",         "users",        "nouser",
                                     "nousers",       "owner",        "noowner",
                                     "group",         "nogroup",      "comment=",
                                     "helper=",       "uhelper=",     "atime",
                                     "relatime",      "norelatime",   "strictatime",
                                     "nostrictatime", "diratime",     "nodiratime",
                                     "lazytime",      "nolazytime",   "iversion",
                                     "noiversion",    "mand",         "nomand",
                                     "silent",        "loud",         "acl",
                                     "user_xattr",    "seclabel",     "nonempty",
                                     "big_writes",    "kernel_cache", "max_read=",
                                     "user_id=",      "group_id=",    "default_permissions"});

// A store from elsewhere must not be able to grant itself these.
constexpr auto kNeverSaved = std::to_array<std::string_view>(
    {"ro", "suid", "dev", "with_suid", "with_dev", "debug", "remount"});

bool is_among(Names names, std::string_view option) {
  const size_t equals = option.find('=');
  const auto key = equals == std::string_view::npos ? option : option.substr(0, equals + 1);
  return std::ranges::find(names, key) != names.end();
}

bool is_known(std::string_view option) {
  try {
    return store::StoreOptions().apply(option) || is_among(kFuseOptions, option) ||
           is_among(kOwnOptions, option) || is_among(kIgnoredOptions, option) ||
           option.starts_with("x-") || option.starts_with("X-");
  } catch (const Error& error) {
    throw UsageError(error.what());
  }
}

UsageError unknown_mount_option(std::string_view option) {
  const std::string_view name = option.substr(0, option.find('='));
  if (name == "fsname" || name == "subtype") {
    return UsageError(
        fmt::format("{} cannot be set, because other commands find the store by it", name));
  }
  const Names own = store::StoreOptions::names();
  std::vector<std::string_view> known(own.begin(), own.end());
  for (const Names names : {Names(kFuseOptions), Names(kOwnOptions), Names(kIgnoredOptions)}) {
    for (const std::string_view other : names) {
      // Whoever gives uid=1000 does not mean suid.
      if (name == option || other.ends_with('=')) known.push_back(other);
    }
  }
  return UsageError(
      fmt::format("unknown option \"{}\" after -o{}", option, suggestion(name, known)));
}

}  // namespace

MountOptions::MountOptions(const std::vector<std::string>& lists, bool sloppy) {
  for (const std::string& list : lists) {
    for (const std::string& option : respelled_options(list)) {
      if (is_known(option)) {
        options_.emplace_back(option);
      } else if (!sloppy) {
        throw unknown_mount_option(option);
      }
    }
  }
  if (std::ranges::count(options_, "allow_other") > 0 &&
      std::ranges::count(options_, "allow_root") > 0) {
    throw UsageError("allow_other and allow_root exclude each other; give one of them");
  }
}

std::string MountOptions::joined() const {
  std::string list;
  for (const std::string& option : options_) list += (list.empty() ? "" : ",") + option;
  return list;
}

void MountOptions::require_fit_to_save() const {
  for (const std::string& option : options_) {
    if (!is_among(kNeverSaved, option)) continue;
    throw UsageError(fmt::format("\"{}\" cannot be a default; give it at each mount", option));
  }
}

void MountOptions::add_defaults(std::string_view saved) {
  const auto is_admission = [](std::string_view option) { return option.starts_with("allow_"); };
  const bool admission_given = std::ranges::any_of(options_, is_admission);
  auto place = options_.begin();
  for (const std::string& option : respelled_options(saved)) {
    if (is_among(kNeverSaved, option) || (admission_given && is_admission(option))) continue;
    place = options_.emplace(place, option) + 1;
  }
}

std::optional<bool> MountOptions::choice(std::string_view on, std::string_view off) const {
  std::optional<bool> chosen;
  for (const std::string& option : options_) {
    if (option == on || option == off) chosen = option == on;
  }
  // mount(8) puts flags in an order of its own, so "nosuid" beats "with_suid" wherever it stands.
  const bool is_waived = std::ranges::count(options_, fmt::format("with_{}", off)) > 0;
  return !chosen && is_waived ? std::optional(false) : chosen;
}

bool MountOptions::has_store_options() const {
  return std::ranges::any_of(
      options_, [](const std::string& option) { return store::StoreOptions().apply(option); });
}

std::vector<std::string> MountOptions::for_fuse() const {
  std::vector<std::string> passed;
  if (choice("nosuid", "suid") == false) passed.emplace_back("suid");
  if (choice("nodev", "dev") == false) passed.emplace_back("dev");
  for (const std::string& option : options_) {
    if (is_among(kFuseOptions, option)) passed.push_back(option);
  }
  return passed;
}

}  // namespace dictfs::tools
