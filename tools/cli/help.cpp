#include "tools/cli/help.h"

#include <fmt/core.h>

#include "base/text.h"
#include "store/host/format_file.h"
#include "tools/cli/terminal.h"

namespace dictfs::tools {
namespace {

using Kind = Parameter::Kind;

std::string usage_of(const Parameter& parameter) {
  const std::string_view name = split(parameter.name, ',').front();
  switch (parameter.kind) {
    case Kind::required:
      return std::string(name);
    case Kind::each:
      return fmt::format("{}...", name);
    case Kind::rest:
      return fmt::format("[{}...]", name);
    case Kind::option:
      return fmt::format("[{} {}]", name, parameter.value_name);
    case Kind::optional:
    case Kind::flag:
      break;
  }
  return fmt::format("[{}]", name);
}

std::string label_of(const Parameter& parameter) {
  std::string label;
  for (const std::string_view name : split(parameter.name, ',')) {
    label.append(label.empty() ? "  " : ", ").append(name);
  }
  if (parameter.kind == Kind::option) label.append(" ").append(parameter.value_name);
  return label;
}

std::string heading(std::string_view title) {
  return fmt::format("\n{}\n", styled(title, Style::bold));
}

}  // namespace

std::string usage_line(const Command& command, std::string_view invocation) {
  std::string line(invocation);
  if (!command.subcommands.empty()) line += " COMMAND ...";
  for (const Parameter& parameter : command.parameters) line += " " + usage_of(parameter);
  return line;
}

std::string help_text(const Command& command, std::string_view invocation) {
  std::string text = fmt::format("{}.\n\n{} {}\n", command.summary, styled("Usage:", Style::bold),
                                 usage_line(command, invocation));
  Table table("ll");
  for (const Command& inner : command.subcommands) {
    table.add({fmt::format("  {}", inner.name), std::string(inner.summary)});
  }
  for (const Parameter& parameter : command.parameters) {
    table.add({label_of(parameter), std::string(parameter.help)});
  }
  text += heading(command.subcommands.empty() ? "Arguments:" : "Commands:") + table.text();
  if (!command.details.empty()) text += fmt::format("\n{}\n", command.details);
  if (!command.examples.empty()) text += heading("Examples:");
  for (const std::string_view example : command.examples) text += fmt::format("  {}\n", example);
  return text;
}

std::string version_text() {
  return fmt::format("dictfs {} (store format {})\n", DICTFS_VERSION, store::kFormatVersion);
}

}  // namespace dictfs::tools
