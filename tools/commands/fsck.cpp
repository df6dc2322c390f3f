#include <fmt/core.h>

#include <algorithm>
#include <cstdio>
#include <nlohmann/json.hpp>

#include "base/text.h"
#include "fs/control/problems.h"
#include "store/check/offline_store.h"
#include "store/host/image_path.h"
#include "tools/access/open_store.h"
#include "tools/cli/json_output.h"
#include "tools/cli/progress_meter.h"
#include "tools/cli/shell_word.h"
#include "tools/cli/terminal.h"
#include "tools/commands/commands.h"
#include "tools/commands/fsck_codes.h"

namespace dictfs::tools {
namespace {

using store::CheckReport;
using store::OfflineStore;
using store::Problem;

enum class Repair { none, lossless, all };

struct Outcome {
  FsckCode code = FsckCode::clean;
  std::optional<std::string> kept_database;
};

Repair repair_asked_for(const Arguments& arguments) {
  const bool all = arguments.has("--repair");
  const bool lossless = arguments.has("--preen");
  if (arguments.has("--no-changes") && (all || lossless)) {
    throw UsageError("-n cannot go with --repair, -y, -a or -p");
  }
  if (all) return Repair::all;
  return lossless && !store::is_image(arguments.get("STORE")) ? Repair::lossless : Repair::none;
}

Json to_json(const CheckReport& report, const Outcome& outcome) {
  Json problems = Json::array();
  for (const Problem& problem : report.problems) problems.push_back(fs::control::to_json(problem));
  const CheckReport::Counts& checked = report.checked;
  return {{"clean", report.is_clean()},
          {"repaired", outcome.code == FsckCode::repaired},
          {"kept_database", outcome.kept_database ? Json(*outcome.kept_database) : Json()},
          {"checked",
           {{"inodes", checked.inodes},
            {"snapshots", checked.snapshots},
            {"rows", checked.rows},
            {"pages", checked.pages},
            {"record_bytes", checked.record_bytes},
            {"segments", checked.segments},
            {"dictionaries", checked.dictionaries}}},
          {"problems", std::move(problems)}};
}

void print_summary(const std::string& path, const CheckReport& report, const Outcome& outcome) {
  const CheckReport::Counts& checked = report.checked;
  const std::string problems = count_of(report.problems.size(), "problem");
  std::string verdict = styled("clean", Style::green);
  if (outcome.code == FsckCode::repaired) verdict = styled("repaired " + problems, Style::yellow);
  if (outcome.code == FsckCode::damaged) verdict = styled(problems, Style::red);
  fmt::print("{}: {}; checked {}, {}, {} and {}\n", printable(path), verdict,
             count_of(checked.inodes, "file"), count_of(checked.snapshots, "snapshot"),
             count_of(checked.pages, "page"), count_of(checked.dictionaries, "dictionary"));
  if (outcome.code == FsckCode::damaged && store::is_image(path)) {
    fmt::print("An image cannot be repaired. \"dictfs extract\" saves all that is readable.\n");
  } else if (outcome.code == FsckCode::damaged) {
    fmt::print("Nothing was changed. \"dictfs fsck --repair {}\" mends {}.\n", shell_word(path),
               report.has_loss() ? "the store, and gives up what is lost" : "this without loss");
  }
  const auto has_lost_bytes = [](const Problem& problem) { return !problem.lost_ranges.empty(); };
  if (outcome.code == FsckCode::repaired && std::ranges::any_of(report.problems, has_lost_bytes)) {
    fmt::print("The lost bytes now read as zeros.\n");
  }
  if (outcome.kept_database) {
    fmt::print("The damaged database is kept as {}/{}; delete it when you are satisfied.\n",
               printable(path), *outcome.kept_database);
  }
}

int run_fsck(const Arguments& arguments) {
  const std::string path = arguments.get("STORE");
  const Repair repair = repair_asked_for(arguments);
  const bool as_json = arguments.has("--json");
  ProgressMeter meter;
  const ProgressCallback progress = meter.callback();
  wait_until_free(path, repair != Repair::none);
  OfflineStore store(
      path, repair == Repair::none ? OfflineStore::Access::read : OfflineStore::Access::repair,
      progress);
  store.inspect();
  const CheckReport& report = store.report();
  meter.clear();
  // First, since after the repair nothing shows what was lost.
  if (!as_json) fmt::print("{}", to_string(report));
  if (std::fflush(stdout) != 0) throw Error::io(errno, "cannot write the output");

  Outcome outcome{report.is_clean() ? FsckCode::clean : FsckCode::damaged};
  const bool may_repair =
      repair == Repair::all || (repair == Repair::lossless && !report.has_loss());
  if (!report.is_clean() && may_repair) outcome = {FsckCode::repaired, store.write_back()};
  meter.clear();
  if (as_json) {
    print_json(to_json(report, outcome));
  } else {
    print_summary(path, report, outcome);
  }
  return static_cast<int>(outcome.code);
}

}  // namespace

Command fsck_command() {
  using enum Parameter::Kind;
  return {.name = "fsck",
          .summary = "Check a store, and repair it if asked",
          .details =
              "Decodes every page and cross-checks all metadata. It needs no FUSE, and a store\n"
              "needs no check after a crash. Damaged files are named by path, with the bytes\n"
              "that they have lost.\n"
              "\n"
              "Exit codes: 0 clean, 1 repaired, 4 damaged and not repaired, 8 could not check,\n"
              "16 wrong usage, 32 interrupted.",
          .parameters = {{required, "STORE", "The store's folder, or an image"},
                         {flag, "-y,--repair", "Mend everything; lost bytes become zeros"},
                         {flag, "-a,-p,--preen", "Mend only if nothing is lost"},
                         {flag, "-n,--no-changes", "Change nothing, which is the default"},
                         {flag, "-f,--force", "No effect: every check is a full one"},
                         kJsonParameter},
          .examples = {"dictfs fsck data.store", "dictfs fsck data.store --repair"},
          .run = run_fsck,
          .action = "check",
          .exit_codes = kFsckExitCodes};
}

}  // namespace dictfs::tools
