// The reply of the "stats" operation, for people. `title` is what the user named.
#pragma once

#include <string>
#include <string_view>

#include "tools/cli/json_output.h"

namespace dictfs::tools {

std::string stats_text(const Json& stats, std::string_view title);
// One page that needs no other file and no network. `status` is the reply of "health".
std::string stats_html(const Json& stats, const Json& status, std::string_view title);

// stats_page.html, which the build puts into the program.
std::string_view stats_page_template();

}  // namespace dictfs::tools
