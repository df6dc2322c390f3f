#include "fs/control/problems.h"

#include <nlohmann/json.hpp>

namespace dictfs::fs::control {

Json to_json(const store::Problem& problem) {
  Json ranges = Json::array();
  for (const auto& [offset, length] : problem.lost_ranges) {
    ranges.push_back({{"offset", offset}, {"length", length}});
  }
  return {{"kind", name_of(problem.kind)},
          {"text", problem.text},
          {"path", problem.path.empty() ? Json() : Json(problem.path)},
          {"loss", problem.is_loss},
          {"lost_ranges", std::move(ranges)}};
}

store::Problem problem_from(const Json& problem) {
  store::Problem result{.text = problem.at("text"), .is_loss = problem.at("loss")};
  if (!problem.at("path").is_null()) result.path = problem.at("path");
  for (const Json& range : problem.at("lost_ranges"))
    result.lost_ranges.push_back({range.at("offset"), range.at("length")});
  return result;
}

Json to_json(const store::HealthRecord& record) {
  const auto& [errors, last, unfinished] =
      std::tie(record.errors, record.last_scrub, record.unfinished_scrub);
  Json json = {{"errors",
                {{"read", errors.read},
                 {"metadata", errors.metadata},
                 {"write", errors.write},
                 {"scrub", errors.scrub}}},
               {"healed", {{"files", record.healed_files}, {"blocks", record.healed_blocks}}},
               {"last_scrub", nullptr},
               {"unfinished_scrub", nullptr}};
  if (last.started != 0) {
    json["last_scrub"] = {{"started", last.started},
                          {"finished", last.finished},
                          {"checked_bytes", last.checked_bytes},
                          {"healed", last.healed},
                          {"unhealed", last.unhealed}};
  }
  if (unfinished.started != 0) {
    json["unfinished_scrub"] = {{"started", unfinished.started},
                                {"checked_bytes", unfinished.checked_bytes},
                                {"running", false}};
  }
  return json;
}

}  // namespace dictfs::fs::control
