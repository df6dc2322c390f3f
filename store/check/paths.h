#pragma once

#include <functional>
#include <vector>

#include "base/function_ref.h"
#include "store/check/report.h"
#include "store/meta/metadata.h"

namespace dictfs::store::check {

// Two ways to reach the rows, neither of which is used inside the other.
using RowScan = std::function<void(const KeyRange&, FunctionRef<void(const Row&)>)>;
using RowView = FunctionRef<void(FunctionRef<void(MetadataReader&)>)>;

// Fills in the path of each problem that has a file. A loss is told under each of the file's names.
void name_files(std::vector<Problem>& problems, const RowScan& each, RowView view);

}  // namespace dictfs::store::check
