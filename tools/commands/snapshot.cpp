#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <ctime>
#include <nlohmann/json.hpp>
#include <set>

#include "base/log.h"
#include "base/text.h"
#include "fs/node.h"
#include "store/store.h"
#include "tools/access/open_store.h"
#include "tools/access/target.h"
#include "tools/cli/json_output.h"
#include "tools/cli/terminal.h"
#include "tools/commands/commands.h"
#include "tools/commands/snapshot_names.h"

namespace dictfs::tools {
namespace {

bool has_snapshot(const Target& target, const std::string& name) {
  const Json snapshots = run_operation(target, "snapshot.list", {}).at("snapshots");
  return std::ranges::any_of(snapshots, [&](const Json& one) { return one.at("name") == name; });
}

// Returns the name, which has "-2" and so on after the time if that second has a snapshot already.
std::string create_named_for_time(const Target& target, const std::string& prefix) {
  const std::string time = prefix + local_time(std::time(nullptr), "%Y-%m-%d_%H%M%S");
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
  const std::string prefix = arguments.get("--prefix");
  if (arguments.has("NAME")) {
    run_operation(target, "snapshot.create", {{"name", prefix + arguments.get("NAME")}});
  } else {
    fmt::print("{}\n", create_named_for_time(target, prefix));
  }
  if (target.inner_path != "/") {
    log_info("the snapshot holds the whole store, not only {}", target.inner_path);
  }
  return 0;
}

int run_list(const Arguments& arguments) {
  const Json reply =
      run_operation(resolve_target(arguments.get("TARGET")), "snapshot.list", {{"sizes", true}});
  if (arguments.has("--json")) {
    print_json(reply);
    return 0;
  }
  if (reply.at("snapshots").empty()) return 0;
  Table table("llrr");
  table.add_heading({"Name", "Created", "Inodes", "Exclusive"});
  for (const Json& snapshot : reply.at("snapshots")) {
    // A mount of an older release does not say.
    const bool has_size = snapshot.contains("exclusive_bytes");
    table.add({snapshot.at("name"), local_time(snapshot.at("created"), "%Y-%m-%d %H:%M:%S"),
               with_commas(snapshot.at("inodes")),
               has_size ? format_size(snapshot.at("exclusive_bytes")) : "?"});
  }
  fmt::print("{}", table.text());
  return 0;
}

int run_diff(const Arguments& arguments) {
  const Target target = resolve_target(arguments.get("TARGET"));
  Json request = {{"old", snapshot_meant(target, arguments.get("OLD"))}};
  if (arguments.has("NEW")) request["new"] = snapshot_meant(target, arguments.get("NEW"));
  const Json reply = run_operation(target, "snapshot.diff", request);
  if (target.inner_path != "/") {
    log_info("these are the changes to the whole store, not only to {}", target.inner_path);
  }
  if (arguments.has("--json")) {
    print_json(reply);
    return 0;
  }
  for (const Json& one : reply.at("changes")) {
    const auto shown = [&](const char* key) {
      const auto path = one.at(key).get<std::string>();
      return printable(path) + (one.at("type") == "directory" && path != "/" ? "/" : "");
    };
    fmt::print("{:8} {}{}\n", one.at("change").get<std::string>(),
               one.contains("from") ? shown("from") + " -> " : "", shown("path"));
  }
  return 0;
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
               .parameters = {kTargetParameter,
                              {optional, "NAME", "By default the date and time"},
                              {option, "--prefix", "Put this before the name", "TEXT"}},
               .examples = {"dictfs snapshot create ~/data before-upgrade"},
               .run = run_create,
               .action = "take a snapshot of"},
              {.name = "list",
               .summary = "List the snapshots, oldest first",
               .details = "A snapshot's exclusive size is what deleting it alone would free.",
               .parameters = {kTargetParameter, kJsonParameter},
               .examples = {"dictfs snapshot list ~/data"},
               .run = run_list,
               .action = "list the snapshots of"},
              {.name = "diff",
               .summary = "List what was added, changed, removed and renamed",
               .parameters = {kTargetParameter,
                              {required, "OLD", "A snapshot"},
                              {optional, "NEW", "Another; by default the tree as it is now"},
                              kJsonParameter},
               .examples = {"dictfs snapshot diff ~/data monday tuesday"},
               .run = run_diff,
               .action = "compare snapshots of"},
              snapshot_prune_command(),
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
