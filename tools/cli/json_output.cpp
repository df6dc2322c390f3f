#include "tools/cli/json_output.h"

#include <fmt/core.h>

#include <nlohmann/json.hpp>

#include "base/text.h"
#include "fs/control/protocol.h"

namespace dictfs::tools {

std::string json_text(const Json& value) {
  const auto convert = [](const std::string& bytes) { return valid_utf8(bytes); };
  // Escaping all but ASCII keeps a name's control codes away from a terminal.
  return fs::control::convert_strings(value, convert).dump(2, ' ', true);
}

void print_json(const Json& value) {
  fmt::print("{}\n", json_text(value));
}

}  // namespace dictfs::tools
