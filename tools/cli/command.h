// How a command describes itself. Parsing and --help follow from the description.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "base/error.h"

namespace dictfs::tools {

struct Parameter {
  enum class Kind {
    required,  // Positional, in the order given.
    optional,
    rest,  // Any number of positionals.
    each,  // One or more, as the only positional. The command is run for each in turn.
    flag,
    option,  // Takes a value, and may be repeated.
  };

  Kind kind;
  // "STORE", "--json" or "-o,--options". Arguments knows it by the part after the last comma.
  std::string_view name;
  std::string_view help;
  std::string_view value_name;  // For an option: "SIZE".
};

inline constexpr Parameter kStoreParameter{Parameter::Kind::required, "STORE",
                                           "The store's folder"};
inline constexpr Parameter kTargetParameter{Parameter::Kind::required, "TARGET",
                                            "A store, a mount, or a path in a mount"};
inline constexpr Parameter kJsonParameter{Parameter::Kind::flag, "--json",
                                          "Print JSON instead of text"};

// What the user typed. Asking for a name that the command did not declare is a bug.
class Arguments {
 public:
  using Values = std::map<std::string, std::vector<std::string>, std::less<>>;
  explicit Arguments(Values values) : values_(std::move(values)) {}

  // For the run that has the `index`th value of a parameter of the kind `each`.
  Arguments for_one(const std::string& name, size_t index) const;
  bool is_one_of_several() const { return is_one_of_several_; }

  const std::vector<std::string>& all(std::string_view name) const {
    const auto found = values_.find(name);
    DICTFS_ASSERT(found != values_.end());
    return found->second;
  }
  bool has(std::string_view name) const { return !all(name).empty(); }
  // The last value given, or "".
  std::string get(std::string_view name) const { return has(name) ? all(name).back() : ""; }

 private:
  Values values_;
  bool is_one_of_several_ = false;
};

// A mistake on the command line. It is reported with a pointer to --help.
class UsageError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

struct ExitCodes {
  int failure = 1;
  int usage = 2;
  int interrupted = 130;
};

struct Command {
  std::string_view name;
  std::string_view summary;  // One line, without a full stop.
  std::string_view details;  // Lines of at most 80 columns.
  std::vector<Parameter> parameters;
  std::vector<std::string_view> examples;
  // Returns the exit code. An exception is printed and gives one of `exit_codes`.
  int (*run)(const Arguments&) = nullptr;
  // An Error is printed as "cannot ACTION FIRST-ARGUMENT: cause". Empty prints it as it is.
  std::string_view action;
  ExitCodes exit_codes;
  // In place of `parameters` and `run`.
  std::vector<Command> subcommands;
};

// Parses `words` and runs the command. `invocation` is what was typed before them: "dictfs dict".
int run_command(const Command& command, const std::string& invocation,
                std::vector<std::string> words);

// `; did you mean "mount"?`, or nothing if no choice is close.
std::string suggestion(std::string_view word, const std::vector<std::string_view>& choices);

}  // namespace dictfs::tools
