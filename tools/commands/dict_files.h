// The ordinary files that "dictfs dict" reads and writes.
#pragma once

#include <string>
#include <vector>

#include "base/bytes.h"
#include "base/progress.h"

namespace dictfs::tools {

// Pages from all over the files and folders. Passes over symbolic links within folders, what cannot
// be read there, and files that are marked user.dictfs.learn=no.
std::vector<Bytes> sample_files(const std::vector<std::string>& paths,
                                const ProgressCallback& progress);

// Throws a refusal unless it is a sound dictionary in zstd's format or, with `raw`, any content.
Bytes read_dictionary_file(const std::string& path, bool raw);
// A new file is private, as a dictionary holds pieces of files. "-" is standard output.
void write_dictionary_file(const std::string& path, ByteView content);

}  // namespace dictfs::tools
