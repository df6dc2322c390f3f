// import, and pack, which begins with one.
#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <nlohmann/json.hpp>

#include "base/log.h"
#include "base/text.h"
#include "fs/control/import_operation.h"
#include "fs/filesystem.h"
#include "fs/flags.h"
#include "store/pack.h"
#include "tools/access/mount_server.h"
#include "tools/access/open_store.h"
#include "tools/access/staged_file.h"
#include "tools/access/target.h"
#include "tools/access/tree_source.h"
#include "tools/cli/json_output.h"
#include "tools/cli/progress_meter.h"
#include "tools/cli/signals.h"
#include "tools/cli/terminal.h"
#include "tools/commands/commands.h"
#include "tools/mounting/options.h"
#include "tools/mounting/spelling.h"

namespace dictfs::tools {
namespace {

using fs::ImportProblem;
using fs::ImportReport;
using Feed = FunctionRef<void(const fs::TreeSink&)>;

void print_problems(const std::vector<ImportProblem>& problems, std::string_view verb) {
  for (const auto& [path, text] : problems) {
    fmt::print(stderr, "dictfs: not {}: {}: {}\n", verb, printable(path), printable(text));
  }
}

Json to_json(const ImportReport& report) {
  Json problems = Json::array();
  for (const auto& [path, text] : report.problems) {
    problems.push_back({{"path", path}, {"text", text}});
  }
  return {{"entries", report.entries}, {"bytes", report.bytes}, {"problems", std::move(problems)}};
}

// Takes from a status what only root could give to a copy, as the host would. Otherwise a user
// would get files that the mount does not let them change.
struct Privileges {
  void limit(store::Inode& inode) {
    const bool is_in_group = inode.gid == getegid() || group_member(inode.gid) != 0;
    if (inode.uid != uid || !is_in_group) {
      ++owners_not_kept;
      inode.uid = uid;
      inode.mode &= ~(is_in_group ? S_ISUID : S_ISUID | S_ISGID);
      if (!is_in_group) inode.gid = getegid();
    }
    flags_not_kept += (inode.flags & fs::kProtectingFlags) != 0 ? 1 : 0;
    inode.flags &= ~fs::kProtectingFlags;
  }
  void pass(const fs::TreeItem& item, const fs::TreeSink& sink) {
    using enum fs::TreeItem::Kind;
    if (uid == 0 || (item.kind != folder && item.kind != file)) return sink(item);
    fs::TreeItem limited = item;
    limit(limited.inode);
    sink(limited);
  }

  uid_t uid = geteuid();
  uint64_t owners_not_kept = 0;
  uint64_t flags_not_kept = 0;
};

Target destination_of(const std::string& path) {
  if (auto existing = resolve_destination(path)) return *std::move(existing);
  const std::string whole = absolute_path(path);
  make_store(whole, "");
  log_info("made a new store at {}", whole);
  return {whole};
}

ImportReport import_into(const Target& target, const MountOptions& options, Feed feed) {
  if (auto holder = fs::control::Client::connect(target.store_path)) {
    if (options.has_store_options()) {
      log_warning("-o has no effect, as another process has the store open with its own options");
    }
    try {
      return import_through(*holder, target.inner_path, feed,
                            [](const Progress& /*progress*/) { throw_if_stop_requested(); });
    } catch (const Error& error) {
      if (error.code() != ESHUTDOWN) throw;
    }
  }
  const auto store = open_store(target.store_path, {.options = options.joined()});
  fs::Filesystem filesystem(*store);
  ImportReport report;
  try {
    report = fs::import_tree(filesystem, target.inner_path, feed);
  } catch (const Error&) {
    if (store->writable()) store->close();
    throw;
  }
  store->close();
  return report;
}

void print_import(const ImportReport& report, const Privileges& privileges) {
  print_problems(report.problems, "imported");
  fmt::print("Imported {} ({}).\n", count_of(report.entries, "entry"), format_size(report.bytes));
  if (report.unchanged > 0) {
    fmt::print("The store had {} already.\n", count_of(report.unchanged, "file"));
  }
  if (privileges.owners_not_kept > 0) {
    fmt::print("The owner or group of {} could not be set; root can keep them.\n",
               count_of(privileges.owners_not_kept, "entry"));
  }
  if (privileges.flags_not_kept > 0) {
    fmt::print("The chattr flags of {} could not be set; root can keep them.\n",
               count_of(privileges.flags_not_kept, "entry"));
  }
  if (!report.problems.empty()) {
    fmt::print("The copy is incomplete: {}.\n", count_of(report.problems.size(), "problem"));
  }
}

int run_tree_import(const Arguments& arguments) {
  const MountOptions options(arguments.all("--options"));
  TreeSource source(arguments.get("SOURCE"));
  Target target;
  try {
    target = destination_of(arguments.get("TARGET"));
  } catch (const Error& error) {
    throw error.within(arguments.get("TARGET"));
  }
  if (source.store_path() == target.store_path) {
    throw Error::refused(EINVAL, "it is in that store already; copy it with \"dictfs clone\"");
  }
  target.inner_path = inner_path_below(target, arguments.get("PATH"));
  source.leave_out(target.store_path);
  for (const MountEntry& mount : mounts_of(target.store_path))
    source.leave_out_device(mount.device);

  ProgressMeter meter;
  Privileges privileges;
  std::vector<ImportProblem> unread;
  ImportReport report = import_into(target, options, [&](const fs::TreeSink& sink) {
    privileges = {};
    unread = source.walk([&](const fs::TreeItem& item) { privileges.pass(item, sink); },
                         meter.callback());
  });
  meter.clear();
  report.problems.insert(report.problems.begin(), unread.begin(), unread.end());
  if (arguments.has("--json")) {
    Json reply = to_json(report);
    reply["unchanged"] = report.unchanged;
    reply["owners_not_kept"] = privileges.owners_not_kept;
    reply["flags_not_kept"] = privileges.flags_not_kept;
    print_json(reply);
  } else {
    print_import(report, privileges);
  }
  return report.problems.empty() ? 0 : ExitCodes().failure;
}

codecs::Mode mode_from(const Arguments& arguments) {
  if (!arguments.has("--mode")) return codecs::Mode::archive;
  const std::string name = lower_case(arguments.get("--mode"));
  const codecs::Mode mode = codecs::parse_mode(name).value_or(codecs::Mode::off);
  if (mode != codecs::Mode::off) return mode;
  throw UsageError(fmt::format("--mode takes fast, default, max or archive, not \"{}\"", name));
}

int run_pack(const Arguments& arguments) {
  const codecs::Mode mode = mode_from(arguments);
  const std::string path = arguments.get("IMAGE");
  ProgressMeter meter;
  TreeSource source(arguments.get("SOURCE"));
  const StagedFile image(path, arguments.has("--force"));
  source.leave_out(image.folder());
  source.leave_out(path);

  ImportReport report;
  const auto fill = [&](store::Store& store) {
    fs::Filesystem filesystem(store);
    std::vector<ImportProblem> unread;
    report = fs::import_tree(filesystem, "/", [&](const fs::TreeSink& sink) {
      unread = source.walk(sink, meter.callback());
    });
    report.problems.insert(report.problems.begin(), unread.begin(), unread.end());
    meter.clear();
    print_problems(report.problems, "packed");
    if (report.problems.empty() || arguments.has("--keep-going")) return;
    throw Error::refused(EIO, fmt::format("{}, so no image was made; --keep-going makes one of "
                                          "the rest",
                                          count_of(report.problems.size(), "problem")));
  };
  const uint64_t image_bytes =
      store::pack_image(image.folder(), StagedFile::kName, mode, fill, meter.callback());
  image.install();
  meter.clear();
  if (arguments.has("--json")) {
    Json reply = to_json(report);
    reply["image_bytes"] = image_bytes;
    print_json(reply);
  } else {
    fmt::print("Packed {} ({}) into {} ({}).\n", count_of(report.entries, "entry"),
               format_size(report.bytes), printable(path), format_size(image_bytes));
  }
  return report.problems.empty() ? 0 : ExitCodes().failure;
}

constexpr Parameter kSource{Parameter::Kind::required, "SOURCE",
                            "A folder, store or image, or a folder or snapshot in one"};

}  // namespace

Command import_command() {
  using enum Parameter::Kind;
  return {
      .name = "import",
      .summary = "Copy a folder's content into a store, mounted or not",
      .details =
          "Keeps modes, owners, times, attributes, flags, links and holes, and needs no\n"
          "FUSE. Nothing is overwritten, and SOURCE is not changed. What is left out is\n"
          "listed, and the exit code is then 1. It is safe to interrupt and to repeat.",
      .parameters = {kSource,
                     {required, "TARGET", "A store or mount, or a path in one; made if missing"},
                     {optional, "PATH", "A folder below TARGET to copy into; made if missing"},
                     {option, "-o,--options", "Store options, as for \"dictfs mount\"", "OPTS"},
                     kJsonParameter},
      .examples = {"dictfs import ~/notes data.store", "dictfs import ~/src ~/data code/src"},
      .run = run_tree_import,
      .action = "import"};
}

Command pack_command() {
  using enum Parameter::Kind;
  return {.name = "pack",
          .summary = "Write a folder, store or snapshot as one read-only image",
          .details =
              "mount, serve, fsck, extract, stats and inspect take an image wherever they take\n"
              "a store. The same files give the same bytes. If a file cannot be read, or\n"
              "changes while it is read, no image is made.",
          .parameters = {kSource,
                         {required, "IMAGE", "The file to make"},
                         {option, "--mode", "fast, default, max or archive (the default)", "MODE"},
                         {flag, "-f,--force", "Replace IMAGE if it exists"},
                         {flag, "--keep-going", "Leave out what cannot be read, and exit with 1"},
                         kJsonParameter},
          .examples = {"dictfs pack ~/project project.dictfs",
                       "dictfs pack data.store/.snapshots/monday monday.dictfs --mode max"},
          .run = run_pack,
          .action = "pack"};
}

}  // namespace dictfs::tools
