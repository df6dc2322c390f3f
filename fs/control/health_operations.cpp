// Operations on a store's health and options.
#include <nlohmann/json.hpp>

#include "fs/control/operations.h"
#include "fs/control/problems.h"
#include "fs/filesystem.h"
#include "store/admin.h"
#include "store/scrub.h"

namespace dictfs::fs::control {
namespace {

Json options_of(const store::StoreOptions& options) {
  Json described = Json::object();
  for (const auto& [name, value] : options.describe()) described[std::string(name)] = value;
  return described;
}

Json warnings_of(store::Store& store, const store::StoreStatus& status) {
  Json warnings = Json::array();
  if (const auto failure = store.failure())
    warnings.push_back("the store has turned read-only: " + *failure);
  if (status.record.has_open_errors()) {
    warnings.push_back(
        "there have been errors since the last clean scrub or repair; run \"dictfs scrub\"");
  }
  if (status.is_full) warnings.push_back("the store has no room for more data");
  return warnings;
}

std::optional<std::string> remote_warning(const Json& remote) {
  if (remote.is_null()) return std::nullopt;
  if (!remote.at("error").is_null())
    return "uploading has failed: " + remote.at("error").get<std::string>();
  if (remote.at("lag_seconds") <= remote.at("max_lag_seconds")) return std::nullopt;
  return "the bucket is further behind than it should be; run \"dictfs remote sync\"";
}

// {} -> the JSON of "dictfs status"
Json report_health(const Call& call) {
  store::Store& store = call.filesystem.store();
  const store::StoreStatus status = store::status_of(store);
  const store::Totals totals = store.totals();
  const uint64_t cap = store.options().max_size_bytes;
  Json reply = to_json(status.record);
  if (status.is_scrubbing && reply.at("unfinished_scrub").is_null())
    reply["unfinished_scrub"] = {{"started", store::Timestamp::now().seconds},
                                 {"checked_bytes", 0}};
  if (!reply.at("unfinished_scrub").is_null())
    reply["unfinished_scrub"]["running"] = status.is_scrubbing;
  reply["warnings"] = warnings_of(store, status);
  reply["remote"] = remote_status(call.filesystem);
  if (const auto warning = remote_warning(reply.at("remote")))
    reply["warnings"].push_back(*warning);
  reply["options"] = options_of(store.options());
  reply["space"] = {{"stored_bytes", totals.stored_bytes},
                    {"live_bytes", totals.live_bytes},
                    {"garbage_bytes", status.garbage_bytes},
                    {"free_bytes", store.free_bytes()},
                    {"max_size_bytes", cap == 0 ? Json() : Json(cap)},
                    {"inodes", totals.inodes}};
  reply["backlog"] = {{"buffered_bytes", totals.buffered_bytes},
                      {"journal_bytes", status.journal_bytes},
                      {"pending_rows", status.pending_rows}};
  reply["in_use"] = store.writable() || store.failure().has_value();
  reply["healthy"] = reply.at("warnings").empty();
  return reply;
}

// {restart?, remote?} -> the JSON of "dictfs scrub"
Json scrub(const Call& call) {
  using enum store::ScrubStart;
  const store::ScrubReport report = store::scrub(
      call.filesystem.store(),
      call.request.value("restart", false) ? at_beginning : where_interrupted, call.progress,
      call.request.value("remote", false) ? store::ScrubReach::bucket : store::ScrubReach::folder);
  Json problems = Json::array();
  for (const auto* list : {&report.healed, &report.unhealed}) {
    for (const store::Problem& problem : *list) {
      problems.push_back(to_json(problem));
      problems.back()["healed"] = list == &report.healed;
    }
  }
  return {{"problems", std::move(problems)},
          {"healed_files", report.healed_files},
          {"resumed", report.was_resumed},
          {"checked", {{"bytes", report.checked_bytes}, {"segments", report.checked_segments}}},
          {"segments_given_parity", report.segments_given_parity}};
}

// {} -> {saved, options, at_next_mount}, where the last has the saved values that are not in force
Json get_options(const Call& call) {
  store::Store& store = call.filesystem.store();
  const std::string saved = store::saved_options(store);
  store::StoreOptions next;
  next.apply_all(saved);
  const Json in_force = options_of(store.options());
  Json differing = Json::object();
  for (const auto& [name, value] : next.describe()) {
    if (in_force.at(std::string(name)) != value) differing[std::string(name)] = value;
  }
  return {{"saved", saved}, {"options", in_force}, {"at_next_mount", std::move(differing)}};
}

// {expected, saved, names} -> as get_options
Json set_options(const Call& call) {
  store::save_options(call.filesystem.store(), call.request.at("expected").get<std::string>(),
                      call.request.at("saved").get<std::string>(),
                      call.request.at("names").get<std::vector<std::string>>());
  return get_options(call);
}

}  // namespace

void add_health_operations(OperationTable& table) {
  using enum Operation::Access;
  table["health"] = {read, report_health};
  table["scrub"] = {write, scrub};
  table["scrub.verify"] = {read, scrub};
  table["options.get"] = {read, get_options};
  table["options.set"] = {write, set_options};
}

}  // namespace dictfs::fs::control
