#pragma once

#include <string>

#include "tools/cli/command.h"

namespace dictfs::tools {

// "dictfs mount STORE DIR [-f] [-o OPTS]"
std::string usage_line(const Command& command, std::string_view invocation);
std::string help_text(const Command& command, std::string_view invocation);
std::string version_text();

}  // namespace dictfs::tools
