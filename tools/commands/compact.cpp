// compact, and recompress, which ends with one.
#include <fmt/core.h>

#include <nlohmann/json.hpp>

#include "base/log.h"
#include "base/text.h"
#include "codecs/policy.h"
#include "tools/access/target.h"
#include "tools/cli/json_output.h"
#include "tools/cli/terminal.h"
#include "tools/commands/commands.h"
#include "tools/mounting/spelling.h"

namespace dictfs::tools {
namespace {

void print_sizes(const Json& reply) {
  fmt::print("The store took {} and now takes {}.\n", format_size(reply.at("stored_bytes_before")),
             format_size(reply.at("stored_bytes")));
}

int run_compact(const Arguments& arguments) {
  const Json reply = run_operation(resolve_target(arguments.get("TARGET")), "compact", {});
  arguments.has("--json") ? print_json(reply) : print_sizes(reply);
  return 0;
}

int run_recompress(const Arguments& arguments) {
  Json request = Json::object();
  if (arguments.has("--mode")) {
    const std::string mode = lower_case(arguments.get("--mode"));
    if (codecs::parse_mode(mode).value_or(codecs::Mode::off) == codecs::Mode::off) {
      throw UsageError(fmt::format("--mode takes fast, default, max or archive, not \"{}\"", mode));
    }
    request["mode"] = mode;
  }
  const Json reply = run_operation(resolve_target(arguments.get("TARGET")), "recompress", request);
  if (arguments.has("--json")) {
    print_json(reply);
  } else {
    fmt::print("Tried {} and rewrote {}.\n", count_of(reply.at("pages_tried"), "page"),
               with_commas(reply.at("pages_rewritten")));
    print_sizes(reply);
  }
  const uint64_t unreadable = reply.at("pages_unreadable");
  if (unreadable == 0) return 0;
  log_error("{} could not be read; run \"dictfs fsck\"", count_of(unreadable, "page"));
  return ExitCodes().failure;
}

}  // namespace

Command compact_command() {
  return {.name = "compact",
          .summary = "Give back the space of deleted and overwritten data now",
          .details = "Works on the whole store, mounted or not, and is safe to interrupt.",
          .parameters = {kTargetParameter, kJsonParameter},
          .examples = {"dictfs compact ~/data"},
          .run = run_compact,
          .action = "compact"};
}

Command recompress_command() {
  return {.name = "recompress",
          .summary = "Train on what is stored and encode it again, smaller",
          .details =
              "Works on the whole store, mounted or not, and then compacts it. Files keep their\n"
              "times. It is safe to interrupt, and a later run goes on where this one stopped.",
          .parameters = {kTargetParameter,
                         {Parameter::Kind::option, "--mode",
                          "fast, default, max or archive; else each file's own mode", "MODE"},
                         kJsonParameter},
          .examples = {"dictfs recompress ~/data --mode max"},
          .run = run_recompress,
          .action = "recompress"};
}

}  // namespace dictfs::tools
