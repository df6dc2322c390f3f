#include <fmt/core.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/text.h"
#include "tools/access/open_store.h"
#include "tools/access/target.h"
#include "tools/cli/json_output.h"
#include "tools/cli/terminal.h"
#include "tools/commands/commands.h"
#include "tools/mounting/options.h"
#include "tools/mounting/spelling.h"

namespace dictfs::tools {
namespace {

// Options of one subject replace each other: "mode=max" and "mode=fast", "dedup" and "nodedup".
std::string subject_of(std::string_view option) {
  std::string_view name = option.substr(0, option.find('='));
  if (name.starts_with("allow_")) return "allow_";
  if (name == "async") return "sync";
  if (name.starts_with("no")) name.remove_prefix(2);
  return std::string(name);
}

Json change_options(const Target& target, const std::string& saved, const Arguments& arguments) {
  const MountOptions given(arguments.all("--options"));
  given.require_fit_to_save();
  std::vector<std::string> options = respelled_options(saved);
  std::vector<std::string> subjects;
  const auto drop = [&](std::string_view option) {
    subjects.push_back(subject_of(option));
    return std::erase_if(options,
                         [&](const auto& old) { return subject_of(old) == subjects.back(); });
  };
  for (const std::string& list : arguments.all("--unset")) {
    for (const std::string_view name : split(list, ',')) {
      if (drop(lower_case(std::string(name))) > 0) continue;
      throw Error::refused(ENOENT, fmt::format("no option \"{}\" is saved; the saved ones are: {}",
                                               name, saved.empty() ? "none" : saved));
    }
  }
  for (const std::string& option : respelled_options(given.joined())) {
    drop(option);
    options.push_back(option);
  }
  return run_operation(
      target, "options.set",
      {{"expected", saved}, {"saved", MountOptions(options, true).joined()}, {"names", subjects}});
}

void print_options(const Json& reply) {
  const Json& later = reply.at("at_next_mount");
  Table table("lll");
  for (const auto& [name, value] : reply.at("options").items()) {
    table.add({name, value,
               later.contains(name)
                   ? fmt::format("({} from the next mount)", later.at(name).get<std::string>())
                   : ""});
  }
  const auto saved = reply.at("saved").get<std::string>();
  fmt::print("{}saved: {}\n", table.text(), saved.empty() ? "none" : printable(saved));
}

int run_config(const Arguments& arguments) {
  const Target target = resolve_target(arguments.get("TARGET"));
  Json reply = run_operation(target, "options.get", {});
  if (arguments.has("--options") || arguments.has("--unset"))
    reply = change_options(target, reply.at("saved"), arguments);
  // A store that nobody holds for writing has only its saved options.
  if (is_free(target.store_path, false)) {
    reply["options"].update(reply.at("at_next_mount"));
    reply["at_next_mount"].clear();
  }
  arguments.has("--json") ? print_json(reply) : print_options(reply);
  return 0;
}

}  // namespace

Command config_command() {
  using enum Parameter::Kind;
  return {.name = "config",
          .summary = "Show or change a store's saved options",
          .details =
              "A mount takes up mode, background, background_after, parity, max_size and commit\n"
              "at once, and the others when it is next mounted. \"dictfs mount --help\" lists\n"
              "the options.",
          .parameters = {kTargetParameter,
                         {option, "-o,--options", "Save these, and keep the others", "OPTS"},
                         {option, "--unset", "Go back to the defaults for these", "NAMES"},
                         kJsonParameter},
          .examples = {"dictfs config ~/data", "dictfs config ~/data -o mode=max,max_size=20G",
                       "dictfs config ~/data --unset max_size"},
          .run = run_config,
          .action = "configure"};
}

}  // namespace dictfs::tools
