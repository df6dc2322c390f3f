#include "tools/cli/shell_word.h"

#include <algorithm>

#include "base/text.h"

namespace dictfs::tools {
namespace {

bool is_plain(char letter) {
  constexpr std::string_view kMarks = "%+,-./:=@_";
  return (letter >= 'a' && letter <= 'z') || (letter >= 'A' && letter <= 'Z') ||
         (letter >= '0' && letter <= '9') || kMarks.find(letter) != std::string_view::npos;
}

}  // namespace

std::string shell_word(std::string_view path) {
  std::string word = path.starts_with('-') ? "./" : "";
  if (!path.empty() && std::ranges::all_of(path, is_plain)) return word.append(path);
  // Only $'...' understands the \xNN that printable() writes.
  const bool has_escapes = printable(path) != path;
  for (const char letter : path) {
    if (letter == '\'') {
      word += has_escapes ? R"(\')" : R"('\'')";
    } else if (letter == '\\' && has_escapes) {
      word += R"(\\)";
    } else {
      word += letter;
    }
  }
  return (has_escapes ? "$'" : "'") + printable(word) + "'";
}

}  // namespace dictfs::tools
