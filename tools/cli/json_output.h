#pragma once

#include "fs/control/operation.h"

namespace dictfs::tools {

using fs::control::Json;

// Indented, and with each string and key put through valid_utf8().
std::string json_text(const Json& value);
// That, on standard output.
void print_json(const Json& value);

}  // namespace dictfs::tools
