#include "fs/extract.h"

#include <fmt/core.h>

#include "base/text.h"
#include "tools/access/open_store.h"
#include "tools/cli/progress_meter.h"
#include "tools/cli/terminal.h"
#include "tools/commands/commands.h"

namespace dictfs::tools {
namespace {

int run_extract(const Arguments& arguments) {
  const std::string path = arguments.get("STORE");
  ProgressMeter meter;
  wait_until_free(path, false);
  const fs::ExtractReport report =
      fs::extract(path, arguments.get("DEST"), arguments.all("PATH"), meter.callback());
  meter.clear();
  for (const store::Problem& problem : report.unsaved) {
    fmt::print(stderr, "dictfs: not saved: {}\n", to_string(problem));
  }
  fmt::print("Extracted {} ({}) to {}.\n", count_of(report.entries, "entry"),
             format_size(report.bytes), printable(arguments.get("DEST")));
  if (report.owners_not_kept > 0) {
    fmt::print("The owner or group of {} could not be set; root can keep them.\n",
               count_of(report.owners_not_kept, "entry"));
  }
  if (report.flags_not_kept > 0) {
    fmt::print("The chattr flags of {} could not be set; that needs root, or another filesystem.\n",
               count_of(report.flags_not_kept, "entry"));
  }
  if (report.unsaved.empty()) return 0;
  fmt::print("The copy is incomplete: {}.\n", count_of(report.unsaved.size(), "problem"));
  return ExitCodes().failure;
}

}  // namespace

Command extract_command() {
  using enum Parameter::Kind;
  return {.name = "extract",
          .summary = "Copy files out of a store or image, also a damaged one",
          .details =
              "Keeps modes, owners, times, attributes, flags, links and holes. Each PATH goes\n"
              "to DEST/PATH. Nothing is overwritten, and the store is not changed. Bytes that\n"
              "cannot be read become zeros; they are listed, and the exit code is then 1.",
          .parameters = {{required, "STORE", "The store's folder, or an image"},
                         {required, "DEST", "The folder to copy into; made if it is missing"},
                         {rest, "PATH", "What to copy; by default all but the snapshots"}},
          .examples = {"dictfs extract data.store rescued",
                       "dictfs extract data.store out notes .snapshots/monday/todo.txt"},
          .run = run_extract,
          .action = "extract from"};
}

}  // namespace dictfs::tools
