// What is wrong with a store, in the JSON that fsck, scrub and status print.
#pragma once

#include "fs/control/operation.h"
#include "store/check/report.h"
#include "store/host/health_record.h"

namespace dictfs::fs::control {

Json to_json(const store::Problem& problem);
// All but its kind and file.
store::Problem problem_from(const Json& problem);

// {errors, healed, last_scrub, unfinished_scrub}
Json to_json(const store::HealthRecord& record);

}  // namespace dictfs::fs::control
