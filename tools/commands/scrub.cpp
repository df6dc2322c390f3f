#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/log.h"
#include "base/text.h"
#include "fs/control/problems.h"
#include "store/check/offline_store.h"
#include "store/host/image_path.h"
#include "store/remote.h"
#include "tools/access/open_store.h"
#include "tools/access/target.h"
#include "tools/cli/json_output.h"
#include "tools/cli/progress_meter.h"
#include "tools/cli/shell_word.h"
#include "tools/cli/terminal.h"
#include "tools/commands/commands.h"
#include "tools/commands/fsck_codes.h"

namespace dictfs::tools {
namespace {

using store::OfflineStore;

// False for an image, a store on a read-only disk, or one that read-only mounts are sharing.
bool can_heal(const std::string& path) {
  return !store::is_image(path) && access(path.c_str(), W_OK) == 0 &&
         !store::remote::is_read_only(path) && (is_free(path, true) || !is_free(path, false));
}

// A store that does not open is repaired as "fsck --preen" would. False if it stays as it is.
bool repair_if_nothing_is_lost(const std::string& path, bool may_write, Json& problems) {
  ProgressMeter meter;
  const ProgressCallback progress = meter.callback();
  wait_until_free(path, may_write);
  OfflineStore store(path, may_write ? OfflineStore::Access::repair : OfflineStore::Access::read,
                     progress);
  store.inspect();
  const bool heals = may_write && !store.report().has_loss();
  if (heals) store.write_back();
  for (const store::Problem& problem : store.report().problems) {
    problems.push_back(fs::control::to_json(problem));
    problems.back()["healed"] = heals;
  }
  return heals;
}

Json scrub(const Target& target, bool may_write, const Json& request) {
  if (!may_write) log_warning("the store is read-only, so it is checked and not healed");
  const auto run = [&] {
    return run_operation(target, may_write ? "scrub" : "scrub.verify", request);
  };
  Json found = Json::array();
  try {
    return run();
  } catch (const Error& error) {
    if (!is_damage(error) || !is_free(target.store_path, may_write)) throw;
    const bool is_repaired = repair_if_nothing_is_lost(target.store_path, may_write, found);
    if (found.empty()) throw;
    if (!is_repaired) {
      return {{"problems", found},
              {"healed_files", 0},
              {"resumed", false},
              {"checked", {{"bytes", 0}, {"segments", 0}}},
              {"segments_given_parity", 0}};
    }
  }
  Json reply = run();
  reply["healed_files"] = reply.at("healed_files").get<uint64_t>() + found.size();
  reply["problems"].insert(reply["problems"].begin(), found.begin(), found.end());
  return reply;
}

void print_report(const std::string& title, const Json& reply, FsckCode code) {
  size_t unhealed = 0;
  for (const Json& problem : reply.at("problems")) {
    const bool is_healed = problem.at("healed");
    unhealed += is_healed ? 0 : 1;
    fmt::print("{}{}\n", is_healed ? "healed: " : "",
               to_string(fs::control::problem_from(problem)));
  }
  std::string verdict = styled("clean", Style::green);
  if (code == FsckCode::repaired)
    verdict = styled("healed " + count_of(reply.at("healed_files"), "problem"), Style::yellow);
  if (code == FsckCode::damaged) verdict = styled(count_of(unhealed, "problem"), Style::red);
  fmt::print("{}: {}; checked {}{}\n", printable(title), verdict,
             format_size(reply.at("checked").at("bytes")),
             reply.at("resumed").get<bool>() ? ", going on from an interrupted scrub" : "");
  if (const uint64_t count = reply.at("segments_given_parity"))
    fmt::print("Gave parity to {}.\n", count_of(count, "segment"));
}

std::string next_step(const Target& target, bool may_write, const Json& problems) {
  if (store::is_image(target.store_path))
    return "An image cannot be repaired. \"dictfs extract\" saves all that is readable.";
  const auto is_loss = [](const Json& problem) { return problem.at("loss") == true; };
  if (!may_write && std::ranges::none_of(problems, is_loss))
    return "Nothing was changed. Scrub again when the store can be written.";
  return fmt::format(
      "Replace the damaged files from a backup and scrub again. Or unmount, and run \"dictfs fsck "
      "--repair {}\", which gives up what is lost.",
      shell_word(target.store_path));
}

int run_scrub(const Arguments& arguments) {
  const Target target = resolve_target(arguments.get("TARGET"));
  const bool may_write = can_heal(target.store_path);
  Json reply =
      scrub(target, may_write,
            {{"restart", arguments.has("--restart")}, {"remote", arguments.has("--remote")}});
  const bool is_damaged = std::ranges::any_of(
      reply.at("problems"), [](const Json& problem) { return problem.at("healed") == false; });
  const bool has_healed = reply.at("healed_files") != 0;
  FsckCode code = has_healed ? FsckCode::repaired : FsckCode::clean;
  if (is_damaged) code = FsckCode::damaged;
  reply["clean"] = code == FsckCode::clean;
  reply["repaired"] = has_healed;
  if (arguments.has("--json")) {
    print_json(reply);
  } else {
    print_report(arguments.get("TARGET"), reply, code);
    if (is_damaged) fmt::print("{}\n", next_step(target, may_write, reply.at("problems")));
  }
  return static_cast<int>(code);
}

}  // namespace

Command scrub_command() {
  return {.name = "scrub",
          .summary = "Read all of a store, and heal what is damaged",
          .details =
              "Works mounted or not, and slows down while the store is in use. It never gives\n"
              "data up: what cannot be healed is listed by path. After an interruption it goes\n"
              "on where it stopped. Segments that have too little parity get more.\n"
              "\n"
              "Exit codes: 0 clean, 1 healed, 4 damaged, 8 could not scrub, 16 wrong usage,\n"
              "32 interrupted.",
          .parameters = {kTargetParameter,
                         {Parameter::Kind::flag, "--restart", "Start from the beginning"},
                         {Parameter::Kind::flag, "--remote", "Also download and verify the bucket"},
                         kJsonParameter},
          .examples = {"dictfs scrub ~/data"},
          .run = run_scrub,
          .action = "scrub",
          .exit_codes = kFsckExitCodes};
}

}  // namespace dictfs::tools
