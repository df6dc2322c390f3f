// Ways to check, mend and harm a store that nobody is writing to.
#pragma once

#include <map>
#include <string>

#include "base/bytes.h"
#include "store/check/report.h"

namespace dictfs::test {

// What fsck says; empty if the store is clean.
std::string problems_in(const std::string& path);
store::CheckReport check_offline(const std::string& path);
// Returns what was wrong.
store::CheckReport repair(const std::string& path);

Bytes read_host_file(const std::string& path);
void write_host_file(const std::string& path, ByteView content);
// The content of each file in a flat folder.
std::map<std::string, Bytes> read_host_folder(const std::string& path);

void remove_metadata_log(const std::string& path);

}  // namespace dictfs::test
