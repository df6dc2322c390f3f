#include <fmt/core.h>

#include <nlohmann/json.hpp>

#include "tools/access/output_file.h"
#include "tools/access/target.h"
#include "tools/cli/number_option.h"
#include "tools/commands/commands.h"
#include "tools/report/stats_views.h"

namespace dictfs::tools {
namespace {

constexpr uint64_t kListedDirectories = 10;
constexpr uint64_t kTreemapDirectories = 2000;

int run_stats(const Arguments& arguments) {
  const std::string title = arguments.get("TARGET");
  const uint64_t listed = number_option(arguments, "--top").value_or(kListedDirectories);
  const bool html = arguments.has("--html");
  if (html && arguments.is_one_of_several()) throw UsageError("--html takes one TARGET");
  const Target target = resolve_inner_target(title);
  Json stats = run_operation(target, "stats",
                             {{"path", target.inner_path},
                              {"directories", std::max(listed, html ? kTreemapDirectories : 0)}});
  if (html) {
    const std::string page = stats_html(stats, run_operation(target, "health", {}), title);
    write_output_file(arguments.get("--html"), as_bytes(page), 0666);
  }

  auto& directories = stats.at("directories").get_ref<Json::array_t&>();
  directories.resize(std::min<uint64_t>(directories.size(), listed));
  if (html && arguments.get("--html") == "-") return 0;
  if (arguments.has("--json")) {
    print_json(stats);
  } else {
    fmt::print("{}", stats_text(stats, title));
  }
  return 0;
}

}  // namespace

Command stats_command() {
  using enum Parameter::Kind;
  return {.name = "stats",
          .summary = "Show where the space goes",
          .details =
              "For a store or a whole mount, the stored size is that of the store's folder.\n"
              "For a directory or file it is that of its compressed pages.",
          .parameters = {{each, "TARGET", "A store, a mount, or a path in either"},
                         kJsonParameter,
                         {option, "--html", "Also write a page with a treemap and charts", "FILE"},
                         {option, "--top", "List the N largest directories (default 10)", "N"}},
          .examples = {"dictfs stats data.store", "dictfs stats /mnt/data/logs --json",
                       "dictfs stats /mnt/data --html space.html"},
          .run = run_stats,
          .action = "measure"};
}

}  // namespace dictfs::tools
