// send and receive.
#include <fmt/core.h>
#include <unistd.h>

#include <cerrno>
#include <filesystem>
#include <nlohmann/json.hpp>

#include "base/log.h"
#include "base/text.h"
#include "store/backup/stream.h"
#include "store/host/layout.h"
#include "tools/access/mount_table.h"
#include "tools/access/open_store.h"
#include "tools/access/relay.h"
#include "tools/cli/json_output.h"
#include "tools/cli/terminal.h"
#include "tools/commands/commands.h"
#include "tools/commands/snapshot_names.h"

namespace dictfs::tools {
namespace {

namespace stream = store::stream;

int run_send(const Arguments& arguments) {
  if (isatty(STDOUT_FILENO) != 0) {
    throw Error::refused(EINVAL,
                         "a stream is not for a terminal; redirect it to a file, or pipe it into "
                         "\"dictfs receive\"");
  }
  const Target target = resolve_target(arguments.get("TARGET"));
  Json request = {{"name", snapshot_meant(target, arguments.get("NAME"))},
                  {"skip_damaged", arguments.has("--skip-damaged")},
                  {"all_sharing", arguments.has("--all-sharing")}};
  if (arguments.has("--from")) request["from"] = snapshot_meant(target, arguments.get("--from"));
  // So that a script can pass on whatever "receive --token" has printed.
  if (!arguments.get("--resume").empty()) request["resume"] = arguments.get("--resume");
  const Json reply = run_to_output(target, "send", request);
  for (const Json& one : reply.at("skipped")) {
    const auto path = one.at("path").get<std::string>();
    if (const uint64_t length = one.at("length"); length > 0) {
      log_warning("{} is damaged; its {} bytes from byte {} were sent as zeros", path, length,
                  one.at("offset").get<uint64_t>());
    } else {
      log_warning("{} has lost part of its block map; those pages were sent as zeros", path);
    }
  }
  return 0;
}

// Makes a missing store, but only for a stream that can start one.
Target target_for(const std::string& path, const stream::Header& header) {
  const auto location = locate(path);
  const bool is_vacant =
      !location || (!location->mount && store::classify_folder(path) == store::FolderKind::vacant);
  // STORE/PATH means a path in that store, as it does to other commands.
  const bool is_new =
      is_vacant && !has_store_files(std::filesystem::path(absolute_path(path)).parent_path());
  if (is_new && !header.parent.is_nil()) {
    throw Error::refused(ENOENT,
                         fmt::format("there is no store there, and the stream needs its parent "
                                     "snapshot, \"{}\"; send that first",
                                     header.parent_name));
  }
  if (is_new && header.start.rows == 0) make_store(path, "");
  Target target = resolve_inner_target(path);
  if (target.inner_path != "/") {
    throw Error::refused(EINVAL, fmt::format("a stream replaces a store's whole tree, not only {}; "
                                             "name the store or its mount",
                                             target.inner_path));
  }
  return target;
}

int receive_stream(const Arguments& arguments) {
  if (isatty(STDIN_FILENO) != 0) {
    throw Error::refused(EINVAL, "the input is a terminal; pipe \"dictfs send\" into this command");
  }
  Bytes first;
  const stream::Header header = stream::Reader([&](MutableBytes out) {
                                  const size_t count = read_input(out);
                                  ByteWriter(first).bytes(out.first(count));
                                  return count;
                                }).header();
  Json request = {{"force", arguments.has("--force")}};
  if (arguments.has("--as")) request["name"] = arguments.get("--as");
  const Json reply =
      run_from_input(target_for(arguments.get("STORE"), header), "receive", request, first);
  if (const uint64_t missing = reply.at("missing_pages"); missing > 0) {
    log_warning("the snapshot has zeros for {} that its parent has lost here",
                count_of(missing, "page"));
  }
  if (arguments.has("--json")) {
    print_json(reply);
  } else {
    fmt::print("Received snapshot \"{}\" ({}).{}\n", printable(reply.at("name").get<std::string>()),
               format_size(reply.at("stream_bytes")),
               reply.at("live").get<bool>() ? "" : " The store goes on showing a newer one.");
  }
  return 0;
}

int print_token(const Arguments& arguments) {
  const std::string path = arguments.get("STORE");
  const Json reply = locate(path) ? run_operation(resolve_target(path), "receive.unfinished", {})
                                  : Json{{"unfinished", nullptr}};
  if (arguments.has("--json")) {
    print_json(reply);
  } else if (!reply.at("unfinished").is_null()) {
    fmt::print("{}\n", reply.at("unfinished").at("token").get<std::string>());
  }
  return 0;
}

int run_receive(const Arguments& arguments) {
  if (arguments.has("--token") && arguments.has("--abort")) {
    throw UsageError("give --token or --abort, not both");
  }
  if (arguments.has("--token")) return print_token(arguments);
  if (!arguments.has("--abort")) return receive_stream(arguments);
  const Json reply = run_operation(resolve_target(arguments.get("STORE")), "receive.abort", {});
  if (arguments.has("--json")) print_json(reply);
  return 0;
}

}  // namespace

Command send_command() {
  using enum Parameter::Kind;
  return {
      .name = "send",
      .summary = "Write a snapshot, or its changes, to standard output",
      .details = "\"dictfs receive\" applies the stream. The store may stay in use.",
      .parameters = {kTargetParameter,
                     {required, "NAME", "The snapshot"},
                     {option, "--from",
                      "Send only what differs from this one, which the receiver has", "OLD"},
                     {option, "--resume", "Go on with an interrupted transfer", "TOKEN"},
                     {flag, "--skip-damaged", "Send zeros for pages that cannot be read"},
                     {flag, "--all-sharing", "Search all of OLD for pages that need not be sent"}},
      .examples = {"dictfs send ~/data mon | dictfs receive /media/backup/data.store",
                   "dictfs send ~/data tue --from mon | ssh host dictfs receive data.store"},
      .run = run_send,
      .action = "send a snapshot of"};
}

Command receive_command() {
  using enum Parameter::Kind;
  return {
      .name = "receive",
      .summary = "Add the snapshot on standard input to a store, and show it",
      .details = "After any failure the store's snapshots and files are as they were.",
      .parameters = {{required, "STORE", "A store or its mount; a missing store is made"},
                     {flag, "--force", "Even if the store's own changes are lost"},
                     {option, "--as", "Give the snapshot this name", "NAME"},
                     {flag, "--token", "Only print the token of an interrupted transfer, if any"},
                     {flag, "--abort", "Only free what an interrupted transfer has left"},
                     kJsonParameter},
      .examples = {"dictfs receive data.store < monday.stream",
                   "dictfs receive data.store --token"},
      .run = run_receive,
      .action = "receive into"};
}

}  // namespace dictfs::tools
