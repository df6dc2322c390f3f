#include "tools/access/open_store.h"
#include "tools/commands/commands.h"
#include "tools/mounting/options.h"

namespace dictfs::tools {
namespace {

int run_init(const Arguments& arguments) {
  const MountOptions options(arguments.all("--options"));
  options.require_fit_to_save();
  make_store(arguments.get("STORE"), options.joined());
  return 0;
}

}  // namespace

Command init_command() {
  using enum Parameter::Kind;
  return {
      .name = "init",
      .summary = "Make a store",
      .details = "\"dictfs mount --help\" lists the options. Those given to a mount come on top.",
      .parameters = {{required, "STORE", "A folder that is missing or empty"},
                     {option, "-o,--options", "Options to save as its defaults", "OPTS"}},
      .examples = {"dictfs init data.store", "dictfs init archive.store -o mode=max,dedup"},
      .run = run_init,
      .action = "make a store at"};
}

}  // namespace dictfs::tools
