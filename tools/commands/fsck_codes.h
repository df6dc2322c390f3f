// The exit codes of fsck(8), which scrub has too.
#pragma once

#include "tools/cli/command.h"

namespace dictfs::tools {

enum class FsckCode { clean = 0, repaired = 1, damaged = 4 };
inline constexpr ExitCodes kFsckExitCodes{.failure = 8, .usage = 16, .interrupted = 32};

}  // namespace dictfs::tools
