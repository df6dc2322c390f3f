#include "tools/cli/command.h"

#include <fmt/core.h>

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>
#include <algorithm>
#include <array>
#include <cerrno>
#include <cstdio>

#include "base/text.h"
#include "tools/cli/help.h"
#include "tools/cli/signals.h"

namespace dictfs::tools {
namespace {

using Kind = Parameter::Kind;

// What spelling alone would miss, or in the case of umount might take for its opposite.
constexpr auto kSynonyms = std::to_array<std::pair<std::string_view, std::string_view>>(
    {{"umount", "unmount"}, {"check", "fsck"}, {"delete", "remove"}, {"remove", "delete"}});

void complain(std::string_view message) {
  std::fflush(stdout);
  std::fputs(fmt::format("dictfs: {}\n", printable(message)).c_str(), stderr);
}

bool asks_for(const std::vector<std::string>& words, std::string_view option) {
  const auto end = std::ranges::find(words, "--");
  return std::find(words.begin(), end, option) != end;
}

bool is_positional(const Parameter& parameter) {
  return parameter.kind != Kind::flag && parameter.kind != Kind::option;
}

UsageError unknown_option(const Command& command, const std::string& word) {
  std::vector<std::string_view> known = {"--help"};
  for (const Parameter& parameter : command.parameters) {
    for (const std::string_view name : split(parameter.name, ',')) {
      if (name.starts_with("--")) known.push_back(name);
    }
  }
  const std::string name = word.substr(0, word.find('='));
  return UsageError(fmt::format("unknown option \"{}\"{}", name, suggestion(name, known)));
}

// Returns the positional arguments. CLI11 is not given those, as it reads "[a,b]" as a list.
std::vector<std::string> parse_options(const Command& command,
                                       const std::vector<std::string>& words,
                                       Arguments::Values& values) {
  CLI::App parser;
  parser.set_help_flag();
  parser.allow_extras();
  std::map<std::string, CLI::Option*> options;
  for (const Parameter& parameter : command.parameters) {
    if (is_positional(parameter)) continue;
    const std::string names(parameter.name);
    options[std::string(split(names, ',').back())] =
        parameter.kind == Kind::flag ? parser.add_flag(names)->disable_flag_override()
                                     : parser.add_option(names)->take_all();
  }
  const auto dashes = std::ranges::find(words, "--");
  try {
    parser.parse(std::vector(std::make_reverse_iterator(dashes), words.rend()));
  } catch (const CLI::ArgumentMismatch& error) {
    const std::string_view message = error.what();
    if (!message.ends_with("missing")) {
      throw UsageError(fmt::format("--{} takes no value", message.substr(0, message.find(' '))));
    }
    throw UsageError(fmt::format("{} needs a value", message.substr(0, message.find(':'))));
  } catch (const CLI::ParseError& error) {
    throw UsageError(error.what());
  }
  for (const auto& [name, option] : options) {
    values[name] = option->results();
    // Or "--html --json" would write a file of that name.
    const auto is_option = [&](const std::string& value) { return options.contains(value); };
    if (std::ranges::any_of(values[name], is_option)) throw UsageError(name + " needs a value");
  }
  std::vector<std::string> positionals = parser.remaining();
  for (const std::string& word : positionals) {
    if (word.size() > 1 && word.starts_with('-')) throw unknown_option(command, word);
  }
  if (dashes != words.end()) positionals.insert(positionals.end(), dashes + 1, words.end());
  return positionals;
}

Arguments parse(const Command& command, const std::vector<std::string>& words) {
  Arguments::Values values;
  const std::vector<std::string> positionals = parse_options(command, words, values);
  auto next = positionals.begin();
  for (const Parameter& parameter : command.parameters) {
    if (!is_positional(parameter)) continue;
    const bool is_needed = parameter.kind == Kind::required || parameter.kind == Kind::each;
    if (is_needed && next == positionals.end()) {
      throw UsageError(fmt::format("{} is missing", parameter.name));
    }
    const bool takes_all =
        parameter.kind == Kind::rest || parameter.kind == Kind::each || next == positionals.end();
    const auto end = takes_all ? positionals.end() : next + 1;
    values[std::string(parameter.name)].assign(next, end);
    next = end;
  }
  if (next != positionals.end()) throw UsageError(fmt::format("unexpected argument \"{}\"", *next));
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

// Goes on after a failure, as ls and du do.
int run_each(const Command& command, const Arguments& arguments) {
  if (command.parameters.empty() || command.parameters.front().kind != Kind::each) {
    return run_parsed(command, arguments);
  }
  const std::string name(command.parameters.front().name);
  const bool is_text = std::ranges::count(command.parameters, "--json", &Parameter::name) == 0 ||
                       !arguments.has("--json");
  int code = 0;
  for (size_t i = 0; i < arguments.all(name).size() && code != command.exit_codes.interrupted;
       ++i) {
    if (i > 0 && is_text) fmt::print("\n");
    code = std::max(code, run_parsed(command, arguments.for_one(name, i)));
  }
  return code;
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

Arguments Arguments::for_one(const std::string& name, size_t index) const {
  Arguments one = *this;
  one.values_[name] = {all(name).at(index)};
  one.is_one_of_several_ = all(name).size() > 1;
  return one;
}

std::string suggestion(std::string_view word, const std::vector<std::string_view>& choices) {
  for (const auto& [typed, meant] : kSynonyms) {
    if (word == typed && std::ranges::count(choices, meant) > 0) word = meant;
  }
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
    if (chosen->run != nullptr) return run_each(*chosen, parse(*chosen, words));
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
