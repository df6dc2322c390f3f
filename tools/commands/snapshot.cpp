#include <fmt/core.h>

#include <array>
#include <ctime>
#include <nlohmann/json.hpp>

#include "store/store.h"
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

int run_create(const Arguments& arguments) {
  const bool named = arguments.has("NAME");
  const std::string name =
      named ? arguments.get("NAME") : local_time(std::time(nullptr), "%Y-%m-%d_%H%M%S");
  run_operation(resolve_target(arguments.get("TARGET")), "snapshot.create", {{"name", name}});
  if (!named) fmt::print("{}\n", name);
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

int run_delete(const Arguments& arguments) {
  run_operation(resolve_target(arguments.get("TARGET")), "snapshot.delete",
                {{"name", arguments.get("NAME")}});
  return 0;
}

// Not an operation: no kernel or client may be looking at the tree while it is swapped.
int run_restore(const Arguments& arguments) {
  const auto store = open_store(resolve_target(arguments.get("STORE")).store_path, {});
  store->restore_snapshot(arguments.get("NAME"));
  store->close();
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
               .summary = "Delete a snapshot and free what only it holds",
               .parameters = {kTargetParameter, kName},
               .examples = {"dictfs snapshot delete ~/data before-upgrade"},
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
