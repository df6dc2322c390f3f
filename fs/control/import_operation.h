#pragma once

#include "fs/control/client.h"
#include "fs/import/importer.h"

namespace dictfs::fs::control {

// import_tree() in the process behind `holder`. `feed` runs here, on a thread of its own, so files
// are read with the caller's rights and not the holder's. `progress` can cancel, as in
// Client::call().
ImportReport import_through(Client& holder, std::string_view path,
                            FunctionRef<void(const TreeSink&)> feed,
                            const ProgressCallback& progress);

}  // namespace dictfs::fs::control
