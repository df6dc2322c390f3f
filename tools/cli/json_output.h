#pragma once

#include "fs/control/operation.h"

namespace dictfs::tools {

using fs::control::Json;

// Prints on standard output, with each string and key put through valid_utf8().
void print_json(const Json& value);

}  // namespace dictfs::tools
