// The ways in which people, and the habits of other filesystems, write mount options.
#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace dictfs::tools {

// The options of a comma-separated list, each in its usual spelling. A comma between double quotes
// separates nothing. What is not recognised stays as it is. Throws a UsageError for an open quote.
std::vector<std::string> respelled_options(std::string_view list);

std::string lower_case(std::string_view text);

}  // namespace dictfs::tools
