#pragma once

#include <string>
#include <string_view>

namespace dictfs::tools {

// A path as one word of a command that a message suggests. It is printable, and a shell reads it
// back as the same file and never as an option.
std::string shell_word(std::string_view path);

}  // namespace dictfs::tools
