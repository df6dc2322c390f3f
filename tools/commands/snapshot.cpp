#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <ctime>
#include <nlohmann/json.hpp>
#include <set>

#include "base/log.h"
#include "base/text.h"
#include "fs/node.h"
#include "store/store.h"
#include "tools/access/mount_table.h"
#include "tools/access/open_store.h"
#include "tools/access/target.h"
#include "tools/cli/json_output.h"
#include "tools/cli/terminal.h"
#include "tools/commands/commands.h"

namespace dictfs::tools {
namespace {

std::string local_time(time_t time, const char* format) {
  std::tm parts{};
  std::array<char, 64> text{};
  if (localtime_r(&time, &parts) == nullptr) return "?";
  return {text.data(), std::strftime(text.data(), text.size(), format, &parts)};
}

bool has_snapshot(const Target& target, const std::string& name) {
  const Json snapshots = run_operation(target, "snapshot.list", {}).at("snapshots");
  return std::ranges::any_of(snapshots, [&](const Json& one) { return one.at("name") == name; });
}

// Returns the name, which has "-2" and so on after the time if that second has a snapshot already.
std::string create_named_for_time(const Target& target) {
  const std::string time = local_time(std::time(nullptr), "%Y-%m-%d_%H%M%S");
  for (int count = 1;; ++count) {
    std::string name = count == 1 ? time : fmt::format("{}-{}", time, count);
    try {
      run_operation(target, "snapshot.create", {{"name", name}});
      return name;
    } catch (const Error& error) {
      if (error.code() != EEXIST) throw;
    }
  }
}

int run_create(const Arguments& arguments) {
  const Target target = resolve_target(arguments.get("TARGET"));
  if (arguments.has("NAME")) {
    run_operation(target, "snapshot.create", {{"name", arguments.get("NAME")}});
  } else {
    fmt::print("{}\n", create_named_for_time(target));
  }
  if (target.inner_path != "/") {
    log_info("the snapshot holds the whole store, not only {}", target.inner_path);
  }
  return 0;
}

int run_list(const Arguments& arguments) {
  const Json reply = run_operation(resolve_target(arguments.get("TARGET")), "snapshot.list", {});
  if (arguments.has("--json")) {
    print_json(reply);
    return 0;
  }
  if (reply.at("snapshots").empty()) return 0;
  Table table("llr");
  table.add_heading({"Name", "Created", "Inodes"});
  for (const Json& snapshot : reply.at("snapshots")) {
    table.add({snapshot.at("name"), local_time(snapshot.at("created"), "%Y-%m-%d %H:%M:%S"),
               with_commas(snapshot.at("inodes"))});
  }
  fmt::print("{}", table.text());
  return 0;
}

// NAME, if the path is .snapshots/NAME from the store's root.
std::optional<std::string> snapshot_at(std::string_view inner_path) {
  const auto parts = split(inner_path, '/');
  if (parts.size() != 2 || parts[0] != fs::kSnapshotsName) return std::nullopt;
  return std::string(parts[1]);
}

// A name holds no slash, so a word with one is a path.
std::string snapshot_meant(const Target& target, const std::string& word) {
  if (const auto parts = split(word, '/'); parts.size() == 1 && !word.starts_with('/')) {
    return std::string(parts[0]);
  }
  if (word.empty()) return word;
  if (auto name = snapshot_at(word)) return std::move(*name);
  if (locate(word) || word.find(fs::kSnapshotsName) != std::string::npos) {
    const Target other = resolve_inner_target(word);
    auto name = snapshot_at(other.inner_path);
    if (name && other.store_path == target.store_path) return std::move(*name);
  }
  throw Error::refused(ENOENT, fmt::format("{} is not a snapshot of this store", word));
}

int run_delete(const Arguments& arguments) {
  const std::string given = arguments.get("TARGET");
  const std::vector<std::string>& words = arguments.all("NAME");
  // As from "dictfs snapshot delete DIR/.snapshots/*". Beside a plain name it only finds the store.
  const bool may_be_snapshot = given.find(fs::kSnapshotsName) != std::string::npos &&
                               std::ranges::all_of(words, [](const std::string& word) {
                                 return split(word, '/').size() > 1;
                               });
  if (words.empty() && !may_be_snapshot) throw UsageError("NAME is missing");
  const Target target = may_be_snapshot ? resolve_inner_target(given) : resolve_target(given);
  std::set<std::string> names;
  if (const auto name = snapshot_at(target.inner_path); name && may_be_snapshot)
    names.insert(*name);
  for (const std::string& word : words) names.insert(snapshot_meant(target, word));
  if (names.empty()) throw UsageError("NAME is missing");
  for (const std::string& name : names) {
    if (names.size() == 1 || has_snapshot(target, name)) continue;
    throw Error::refused(ENOENT,
                         fmt::format("there is no snapshot \"{}\"; nothing was deleted", name));
  }
  for (const std::string& name : names) run_operation(target, "snapshot.delete", {{"name", name}});
  return 0;
}

// Not an operation: no kernel or client may be looking at the tree while it is swapped.
int run_restore(const Arguments& arguments) {
  const Target target = resolve_target(arguments.get("STORE"));
  const std::string name = snapshot_meant(target, arguments.get("NAME"));
  const auto store = open_store(target.store_path, {});
  store->restore_snapshot(name);
  const auto snapshots = store->snapshots();
  store->close();
  for (const auto& [id, info] : snapshots) {
    if (info.name != name) continue;
    log_info(
        "the tree is as it was at {}; later changes are gone, unless another snapshot holds them",
        local_time(info.created.seconds, "%Y-%m-%d %H:%M:%S"));
  }
  return 0;
}

}  // namespace

Command snapshot_command() {
  using enum Parameter::Kind;
  constexpr Parameter kName{required, "NAME", "The snapshot's name"};
  return {.name = "snapshot",
          .summary = "Keep read-only views of the whole tree",
          .details = "A snapshot copies no data. Read it at DIR/.snapshots/NAME.",
          .examples = {"dictfs snapshot create ~/data monday", "ls ~/data/.snapshots/monday"},
          .subcommands = {
              {.name = "create",
               .summary = "Take a snapshot",
               .details = "It holds all that was closed or fsynced before the command.",
               .parameters = {kTargetParameter, {optional, "NAME", "By default the date and time"}},
               .examples = {"dictfs snapshot create ~/data before-upgrade"},
               .run = run_create,
               .action = "take a snapshot of"},
              {.name = "list",
               .summary = "List the snapshots, oldest first",
               .parameters = {kTargetParameter, kJsonParameter},
               .examples = {"dictfs snapshot list ~/data"},
               .run = run_list,
               .action = "list the snapshots of"},
              {.name = "delete",
               .summary = "Delete snapshots and free what only they hold",
               .parameters = {kTargetParameter,
                              {rest, "NAME", "Their names, or their paths in .snapshots"}},
               .examples = {"dictfs snapshot delete ~/data monday tuesday",
                            "dictfs snapshot delete ~/data/.snapshots/2024-*"},
               .run = run_delete,
               .action = "delete a snapshot of"},
              {.name = "restore",
               .summary = "Make the whole tree what a snapshot holds",
               .details =
                   "Later changes are lost unless another snapshot holds them. All snapshots stay.",
               .parameters = {{required, "STORE", "A store that is not mounted or served"}, kName},
               .examples = {"dictfs snapshot restore data.store before-upgrade"},
               .run = run_restore,
               .action = "restore"},
          }};
}

}  // namespace dictfs::tools
