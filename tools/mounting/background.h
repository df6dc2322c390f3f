// Leaving a process behind that outlives the command.
#pragma once

#include <functional>

namespace dictfs::tools {

// Runs `work` in a child process, which calls `detach` once it has succeeded. Until then the child
// writes to the caller's standard error; afterwards it logs to syslog and holds nothing of the
// caller's. Returns 0 in the parent at the detach, or else the child's exit code. In the child it
// returns what `work` does. No thread may be running.
int run_in_background(const std::function<int(const std::function<void()>& detach)>& work);

}  // namespace dictfs::tools
