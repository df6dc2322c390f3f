// The reply of the "health" operation, for people and for Prometheus. A store that does not open
// has null for its options, space and backlog.
#pragma once

#include <string>

#include "fs/control/operation.h"

namespace dictfs::tools {

std::string status_text(const fs::control::Json& status, const std::string& title);
std::string status_metrics(const fs::control::Json& status, const std::string& store_path);

}  // namespace dictfs::tools
