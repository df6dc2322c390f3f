// Joins standard input or output to an operation. The operation gets a socket, so that a mount's
// process never waits on a file or pipe of the user's.
#pragma once

#include "base/bytes.h"
#include "tools/access/target.h"

namespace dictfs::tools {

// run_operation(), with all that it writes to its stream going to standard output.
Json run_to_output(const Target& target, std::string_view name, const Json& request);
// run_operation(), with `first` and then standard input as its stream.
Json run_from_input(const Target& target, std::string_view name, const Json& request,
                    ByteView first);
// Returns 0 only at the end.
size_t read_input(MutableBytes out);

}  // namespace dictfs::tools
