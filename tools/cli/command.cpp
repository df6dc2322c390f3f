#include "tools/cli/command.h"

#include <fmt/core.h>

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>
#include <algorithm>
#include <cerrno>
#include <cstdio>

#include "base/text.h"
#include "tools/cli/help.h"
#include "tools/cli/signals.h"

namespace dictfs::tools {
namespace {

using Kind = Parameter::Kind;

void complain(std::string_view message) {
  std::fflush(stdout);
  std::fputs(fmt::format("dictfs: {}\n", printable(message)).c_str(), stderr);
}

bool asks_for(const std::vector<std::string>& words, std::string_view option) {
  const auto end = std::ranges::find(words, "--");
  return std::find(words.begin(), end, option) != end;
}

CLI::Option* declare(CLI::App& parser, const Parameter& parameter) {
  const std::string name(parameter.name);
  if (parameter.kind == Kind::flag) return parser.add_flag(name)->disable_flag_override();
  CLI::Option* option = parser.add_option(name);
  if (parameter.kind == Kind::option) option->take_all();
  if (parameter.kind == Kind::rest) option->expected(0, -1)->allow_extra_args()->take_all();
  return option;
}

[[noreturn]] void reject_extra(const Command& command, const std::string& word) {
  if (!word.starts_with('-')) throw UsageError(fmt::format("unexpected argument \"{}\"", word));
  std::vector<std::string_view> known = {"--help"};
  for (const Parameter& parameter : command.parameters) {
    for (const std::string_view name : split(parameter.name, ',')) {
      if (name.starts_with("--")) known.push_back(name);
    }
  }
  const std::string name = word.substr(0, word.find('='));
  throw UsageError(fmt::format("unknown option \"{}\"{}", name, suggestion(name, known)));
}

Arguments parse(const Command& command, std::vector<std::string> words) {
  CLI::App parser;
  parser.set_help_flag();
  parser.allow_extras();
  std::vector<CLI::Option*> options;
  options.reserve(command.parameters.size());
  for (const Parameter& parameter : command.parameters) {
    options.push_back(declare(parser, parameter));
  }
  std::ranges::reverse(words);
  try {
    parser.parse(words);
  } catch (const CLI::ParseError& error) {
    throw UsageError(error.what());
  }
  for (const std::string& extra : parser.remaining()) {
    if (extra != "--") reject_extra(command, extra);
  }
  Arguments::Values values;
  for (size_t i = 0; i < options.size(); ++i) {
    const Parameter& parameter = command.parameters[i];
    if (parameter.kind == Kind::required && options[i]->empty()) {
      throw UsageError(fmt::format("{} is missing", parameter.name));
    }
    values[std::string(split(parameter.name, ',').back())] = options[i]->results();
  }
  return Arguments(std::move(values));
}

int run_parsed(const Command& command, const Arguments& arguments) {
  try {
    const int code = command.run(arguments);
    if (std::fflush(stdout) != 0) throw Error::io(errno, "cannot write the output");
    return code;
  } catch (const Error& error) {
    if (error.code() == ECANCELED && stop_requested()) {
      complain("interrupted");
      return command.exit_codes.interrupted;
    }
    std::string message = error.what();
    if (!command.action.empty()) {
      message = fmt::format("cannot {} {}: {}", command.action,
                            arguments.get(command.parameters.front().name), message);
    }
    if (error.kind() == Error::Kind::corruption && message.find("fsck") == std::string::npos) {
      message += "; check the store with \"dictfs fsck\"";
    }
    complain(message);
    return command.exit_codes.failure;
  }
}

const Command& find_subcommand(const Command& group, std::string_view name) {
  std::vector<std::string_view> known = {"--help", "--version"};
  for (const Command& command : group.subcommands) {
    if (command.name == name) return command;
    known.push_back(command.name);
  }
  throw UsageError(fmt::format("unknown {} \"{}\"{}", name.starts_with('-') ? "option" : "command",
                               name, suggestion(name, known)));
}

}  // namespace

std::string suggestion(std::string_view word, const std::vector<std::string_view>& choices) {
  const auto match = closest_match(word, choices);
  return match ? fmt::format("; did you mean \"{}\"?", *match) : "";
}

int run_command(const Command& command, const std::string& invocation,
                std::vector<std::string> words) {
  const Command* chosen = &command;
  std::string typed = invocation;
  try {
    if (!command.subcommands.empty() && !words.empty() && words.front() == "help") {
      words.erase(words.begin());
      words.emplace_back("--help");
    }
    while (!chosen->subcommands.empty() && !words.empty() && words.front() != "--help" &&
           words.front() != "-h" && words.front() != "--version") {
      chosen = &find_subcommand(*chosen, words.front());
      typed += " " + words.front();
      words.erase(words.begin());
    }
    if (asks_for(words, "--help") || asks_for(words, "-h")) {
      fmt::print("{}", help_text(*chosen, typed));
      return 0;
    }
    if (asks_for(words, "--version")) {
      fmt::print("{}", version_text());
      return 0;
    }
    if (chosen->run != nullptr) return run_parsed(*chosen, parse(*chosen, std::move(words)));
    fmt::print(stderr, "{}", help_text(*chosen, typed));
    return chosen->exit_codes.usage;
  } catch (const UsageError& error) {
    complain(error.what());
    fmt::print(stderr, "Usage: {}\nSee \"{} --help\".\n", usage_line(*chosen, typed), typed);
    return chosen->exit_codes.usage;
  } catch (const std::exception& error) {
    complain(error.what());
    return chosen->exit_codes.failure;
  }
}

}  // namespace dictfs::tools
