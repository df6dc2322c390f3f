#include "store/remote.h"

#include <fmt/core.h>

#include <cerrno>
#include <nlohmann/json.hpp>

#include "base/log.h"
#include "base/text.h"
#include "store/host/layout.h"
#include "store/store.h"
#include "tools/access/mount_table.h"
#include "tools/access/open_store.h"
#include "tools/access/target.h"
#include "tools/cli/json_output.h"
#include "tools/cli/progress_meter.h"
#include "tools/cli/shell_word.h"
#include "tools/commands/commands.h"

namespace dictfs::tools {
namespace {

namespace remote = store::remote;

constexpr uint64_t kLeastLocalBytes = 4 * kMiB;

std::optional<uint64_t> seconds_given(const Arguments& arguments, std::string_view name,
                                      uint64_t least) {
  constexpr std::array<std::pair<char, uint64_t>, 4> kUnits = {
      {{'s', 1}, {'m', 60}, {'h', 3600}, {'d', 86400}}};
  constexpr uint64_t kMostSeconds = uint64_t{3650} * 86400;
  if (!arguments.has(name)) return std::nullopt;
  std::string text = arguments.get(name);
  const auto* unit =
      std::ranges::find_if(kUnits, [&](const auto& one) { return text.ends_with(one.first); });
  if (unit != kUnits.end()) text.pop_back();
  const uint64_t count = store::parse_number(text).value_or(UINT64_MAX);
  const uint64_t seconds =
      std::min(count, kMostSeconds + 1) * (unit != kUnits.end() ? unit->second : 1);
  if (seconds >= least && seconds <= kMostSeconds) return seconds;
  throw UsageError(fmt::format("{} takes a time such as 30s, 5m, 2h or 1d, not \"{}\"", name,
                               arguments.get(name)));
}

remote::Limits limits_given(const Arguments& arguments) {
  remote::Limits limits{
      {}, seconds_given(arguments, "--max-lag", 1), seconds_given(arguments, "--grace", 0)};
  if (!arguments.has("--local-size")) return limits;
  const std::string size = arguments.get("--local-size");
  limits.local_bytes = size == "off" ? 0 : parse_size(size).value_or(0);
  if (size == "off" || limits.local_bytes >= kLeastLocalBytes) return limits;
  throw UsageError(
      fmt::format("--local-size takes off or a size from 4M on, such as 10G, not \"{}\"", size));
}

remote::Location location_given(const Arguments& arguments) {
  const std::string url = arguments.get("URL");
  if (!url.starts_with("s3://"))
    throw UsageError(fmt::format("URL must be of the form s3://BUCKET/PREFIX, not \"{}\"", url));
  if (!arguments.has("--key-file"))
    throw UsageError("--key-file is needed: a file that holds the passphrase");
  return {url, arguments.get("--key-file")};
}

int run_attach(const Arguments& arguments) {
  const std::string path = arguments.get("STORE");
  const remote::Location location = location_given(arguments);
  const remote::Limits limits = limits_given(arguments);
  const bool had_folder = locate(path).has_value();
  const bool is_new = make_store_if_vacant(path);
  try {
    remote::attach(path, location, limits);
  } catch (const Error&) {
    if (is_new && !remote::is_attached(path)) store::discard_new_store(path);
    if (!had_folder) rmdir(path.c_str());
    throw;
  }
  log_info("{} {} to {}; it uploads while it is mounted, or at \"dictfs remote sync {}\"",
           is_new ? "attached the new, empty store" : "attached", path, location.url,
           shell_word(path));
  return 0;
}

int run_sync(const Arguments& arguments) {
  const Target target = resolve_target(arguments.get("TARGET"));
  if (remote::is_reader(target.store_path)) {
    throw Error::refused(EROFS,
                         "the store is a read-only view, with nothing to upload; mount it again "
                         "to see the bucket's newest state");
  }
  const Json reply = run_operation(target, "remote.sync", {});
  if (arguments.has("--json")) {
    print_json(reply);
  } else {
    fmt::print("{} is up to date.\n", reply.at("url").get<std::string>());
  }
  return 0;
}

int run_open(const Arguments& arguments) {
  const remote::Location location = location_given(arguments);
  const bool reads_only = arguments.has("--read-only");
  ProgressMeter meter;
  remote::open(arguments.get("STORE"), location,
               reads_only ? remote::Access::read_only : remote::Access::take_over,
               limits_given(arguments), meter.callback());
  meter.clear();
  log_info("{} is now {} {}", arguments.get("STORE"),
           reads_only ? "a read-only view of" : "the one writer of", location.url);
  return 0;
}

int run_passphrase(const Arguments& arguments) {
  if (!arguments.has("--new-key-file"))
    throw UsageError("--new-key-file is needed: a file that holds the new passphrase");
  remote::change_passphrase(location_given(arguments), arguments.get("--new-key-file"));
  log_info("changed the passphrase; folders that are attached or open need nothing done");
  return 0;
}

}  // namespace

Command remote_command() {
  using enum Parameter::Kind;
  constexpr Parameter kUrl{required, "URL", "s3://BUCKET/PREFIX"};
  constexpr Parameter kKeyFile{option, "--key-file", "A file that holds the passphrase", "FILE"};
  constexpr Parameter kLocalSize{option, "--local-size", "Keep the folder to this size, or off",
                                 "SIZE"};
  constexpr Parameter kMaxLag{option, "--max-lag", "How far the bucket may be behind (1m)", "TIME"};
  constexpr Parameter kGraceForBucket{option, "--grace", "How long old states stay readable (1h)",
                                      "TIME"};
  return {
      .name = "remote",
      .summary = "Keep a store, encrypted, in an S3 bucket",
      .details =
          "The server is AWS_ENDPOINT_URL. Credentials come from AWS_ACCESS_KEY_ID and\n"
          "AWS_SECRET_ACCESS_KEY, or from ~/.aws/credentials.",
      .examples = {"dictfs remote attach data.store s3://backups/data --key-file data.key"},
      .subcommands = {
          {.name = "attach",
           .summary = "Give a new or filled store an empty prefix in a bucket",
           .details = "Run it again to change the limits or the endpoint. Without the passphrase,\n"
                      "nobody can read the bucket, so keep a copy on another machine.",
           .parameters = {{required, "STORE", "A store that is not mounted, or a new folder"},
                          kUrl,
                          kKeyFile,
                          kLocalSize,
                          kMaxLag,
                          kGraceForBucket},
           .examples =
               {"dictfs remote attach big.store s3://data/big --key-file key --local-size 10G"},
           .run = run_attach,
           .action = "attach"},
          {.name = "sync",
           .summary = "Wait until the bucket holds all that was written",
           .details = "It covers all that was closed or fsynced, and is safe to interrupt.",
           .parameters = {kTargetParameter, kJsonParameter},
           .examples = {"dictfs remote sync ~/data"},
           .run = run_sync,
           .action = "sync"},
          {.name = "open",
           .summary = "Make a store from a bucket, which is then read on demand",
           .details = "Without --read-only, the new store takes over as the bucket's one writer.",
           .parameters = {kUrl,
                          {required, "STORE", "A folder that is missing or empty"},
                          kKeyFile,
                          {flag, "--read-only", "Leave the writer be, and follow it at each mount"},
                          kLocalSize,
                          kMaxLag,
                          kGraceForBucket},
           .examples = {"dictfs remote open s3://data/big big.store --key-file key --read-only"},
           .run = run_open,
           .action = "open"},
          {.name = "passphrase",
           .summary = "Change the passphrase, without rewriting any data",
           .parameters = {kUrl,
                          kKeyFile,
                          {option, "--new-key-file", "A file that holds the new one", "FILE"}},
           .examples = {"dictfs remote passphrase s3://data/big --key-file old --new-key-file new"},
           .run = run_passphrase,
           .action = "change the passphrase of"},
      }};
}

}  // namespace dictfs::tools
