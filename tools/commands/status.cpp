#include <fmt/core.h>

#include <cerrno>
#include <nlohmann/json.hpp>

#include "fs/control/problems.h"
#include "store/host/directory.h"
#include "store/host/image_path.h"
#include "tools/access/target.h"
#include "tools/cli/json_output.h"
#include "tools/commands/commands.h"
#include "tools/report/status_views.h"

namespace dictfs::tools {
namespace {

Json ask_for_status(const Target& target) {
  try {
    return run_operation(target, "health", {});
  } catch (const Error& error) {
    if (!is_damage(error)) throw;
    Json status = fs::control::to_json(
        store::is_image(target.store_path)
            ? store::HealthRecord()
            : store::read_health_record(*store::open_host_directory(target.store_path)));
    status.update({{"healthy", false},
                   {"in_use", false},
                   {"warnings", {std::string("the store does not open: ") + error.what()}},
                   {"options", nullptr},
                   {"space", nullptr},
                   {"backlog", nullptr}});
    return status;
  }
}

int run_status(const Arguments& arguments) {
  if (arguments.has("--json") && arguments.has("--prometheus"))
    throw UsageError("give --json or --prometheus, not both");
  const Target target = resolve_target(arguments.get("TARGET"));
  const Json status = ask_for_status(target);
  if (arguments.has("--json")) {
    print_json(status);
  } else if (arguments.has("--prometheus")) {
    fmt::print("{}", status_metrics(status, target.store_path));
  } else {
    fmt::print("{}", status_text(status, arguments.get("TARGET")));
  }
  return status.at("healthy").get<bool>() ? 0 : 1;
}

}  // namespace

Command status_command() {
  return {.name = "status",
          .summary = "Show a store's health, space and options",
          .details =
              "Quick at any size, mounted or not. It tells of damage that reads and scrubs have\n"
              "met, and looks for none. Exits with 0 if the store is healthy, and else with 1.",
          .parameters = {kTargetParameter,
                         kJsonParameter,
                         {Parameter::Kind::flag, "--prometheus", "Print Prometheus's text format"}},
          .examples = {"dictfs status ~/data", "dictfs status ~/data --prometheus > dictfs.prom"},
          .run = run_status,
          .action = "examine"};
}

}  // namespace dictfs::tools
