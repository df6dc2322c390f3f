#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <nlohmann/json.hpp>

#include "tools/cli/json_output.h"
#include "tools/cli/number_option.h"
#include "tools/cli/terminal.h"
#include "tools/commands/commands.h"
#include "tools/commands/snapshot_names.h"

namespace dictfs::tools {
namespace {

struct Rule {
  std::string_view option;
  std::string_view help;
  const char* period;  // For strftime. Null if each snapshot is a period of its own.

  std::string_view name() const { return option.substr(option.rfind('-') + 1); }
};

constexpr std::array<Rule, 6> kRules = {{
    {"--keep-last", "Keep the N newest", nullptr},
    {"--keep-hourly", "Keep the newest of each of the last N hours that have one", "%F %H"},
    {"--keep-daily", "The same for days", "%F"},
    {"--keep-weekly", "The same for weeks, from Monday", "%G-%V"},
    {"--keep-monthly", "The same for months", "%Y-%m"},
    {"--keep-yearly", "The same for years", "%Y"},
}};

struct Candidate {
  std::string name;
  time_t created;
  std::vector<std::string_view> reasons;
};

uint64_t count_for(const Arguments& arguments, const Rule& rule) {
  if (arguments.get(rule.option) == "unlimited") return UINT64_MAX;
  return number_option(arguments, rule.option).value_or(0);
}

// Newest first.
std::vector<Candidate> candidates_in(const Target& target, const std::string& prefix) {
  std::vector<Candidate> candidates;
  const Json reply = run_operation(target, "snapshot.list", {});
  for (const Json& one : reply.at("snapshots")) {
    const auto name = one.at("name").get<std::string>();
    if (name.starts_with(prefix)) candidates.push_back({name, one.at("created").get<time_t>()});
  }
  std::ranges::stable_sort(candidates, {}, &Candidate::created);
  std::ranges::reverse(candidates);
  return candidates;
}

void apply(const Rule& rule, uint64_t count, std::vector<Candidate>& candidates) {
  std::string last_period;
  for (auto one = candidates.begin(); one != candidates.end() && count > 0; ++one) {
    const std::string period = rule.period ? local_time(one->created, rule.period) : one->name;
    if (std::exchange(last_period, period) == period) continue;
    one->reasons.push_back(rule.name());
    --count;
  }
}

void print_table(const std::vector<Candidate>& candidates, bool is_dry_run) {
  if (candidates.empty()) return fmt::print("No snapshot matches, so there is nothing to prune.\n");
  Table table("lll");
  table.add_heading({"Name", "Created", "Outcome"});
  for (const Candidate& one : candidates) {
    std::string outcome = is_dry_run ? "would be deleted" : "deleted";
    if (!one.reasons.empty()) outcome = "kept:";
    for (const std::string_view reason : one.reasons) outcome += fmt::format(" {}", reason);
    table.add({one.name, local_time(one.created, "%F %T"), outcome});
  }
  fmt::print("{}", table.text());
}

int run_prune(const Arguments& arguments) {
  if (std::ranges::count_if(kRules, [&](const Rule& rule) { return count_for(arguments, rule); }) ==
      0) {
    throw UsageError("no rule keeps any snapshot; give one such as --keep-last 10");
  }
  const Target target = resolve_target(arguments.get("TARGET"));
  std::vector<Candidate> candidates = candidates_in(target, arguments.get("--prefix"));
  for (const Rule& rule : kRules) apply(rule, count_for(arguments, rule), candidates);
  std::ranges::reverse(candidates);
  const bool is_dry_run = arguments.has("--dry-run");
  Json report = {{"kept", Json::array()}, {"deleted", Json::array()}, {"dry_run", is_dry_run}};
  for (const Candidate& one : candidates) {
    report[one.reasons.empty() ? "deleted" : "kept"].push_back(one.name);
  }
  if (!is_dry_run && !report["deleted"].empty()) {
    run_operation(target, "snapshot.delete_all", {{"names", report["deleted"]}});
  }
  arguments.has("--json") ? print_json(report) : print_table(candidates, is_dry_run);
  return 0;
}

}  // namespace

Command snapshot_prune_command() {
  using enum Parameter::Kind;
  std::vector<Parameter> parameters = {kTargetParameter};
  for (const Rule& rule : kRules) parameters.push_back({option, rule.option, rule.help, "N"});
  parameters.insert(parameters.end(),
                    {{option, "--prefix", "Leave alone those whose names start otherwise", "TEXT"},
                     {flag, "-n,--dry-run", "Only say what would be deleted"},
                     kJsonParameter});
  return {.name = "prune",
          .summary = "Delete the snapshots that no rule keeps",
          .details = "Periods are in local time. N may be \"unlimited\".",
          .parameters = std::move(parameters),
          .examples = {"dictfs snapshot prune ~/data --keep-daily 7 --keep-weekly 4 --dry-run"},
          .run = run_prune,
          .action = "prune the snapshots of"};
}

}  // namespace dictfs::tools
