// The small files that people write for a remote store, however their editor saved them.
#pragma once

#include <optional>
#include <string>

namespace dictfs::store::remote {

// Drops a byte-order mark, turns UTF-16 that has one into UTF-8, and ends each line with "\n".
// Nothing if there is no such file.
std::optional<std::string> read_text_file(const std::string& path);

// The text of a key file without the blanks and line ends at its end. Throws a refusal if there is
// none.
std::string read_passphrase(const std::string& path);

}  // namespace dictfs::store::remote
