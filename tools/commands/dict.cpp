#include <fmt/core.h>

#include <filesystem>
#include <nlohmann/json.hpp>

#include "base/text.h"
#include "codecs/dictionary.h"
#include "codecs/user_training.h"
#include "tools/access/target.h"
#include "tools/cli/json_output.h"
#include "tools/cli/progress_meter.h"
#include "tools/cli/terminal.h"
#include "tools/commands/commands.h"
#include "tools/commands/dict_files.h"

namespace dictfs::tools {
namespace {

using enum Parameter::Kind;

constexpr size_t kDefaultTrainedBytes = 128 * kKiB;

std::string note_on(const Json& dictionary) {
  if (dictionary.at("retired")) return "retired";
  if (dictionary.at("pinned")) return "pinned";
  if (dictionary.at("kind").get<std::string>() == "static") return "built in";
  std::string parts;
  for (const Json& part : dictionary.at("parts")) parts += (parts.empty() ? "" : "+") + part.dump();
  return parts;
}

int run_dict_list(const Arguments& arguments) {
  const Json reply = run_operation(resolve_target(arguments.get("TARGET")), "dict.list", {});
  if (arguments.has("--json")) {
    print_json(reply);
    return 0;
  }
  if (reply.at("dictionaries").empty()) return 0;
  Table table("rllrrrll");
  table.add_heading({"Id", "Kind", "Type", "Size", "Stored", "Pages", "Name", "Note"});
  for (const Json& entry : reply.at("dictionaries")) {
    table.add({entry.at("id").dump(), entry.at("kind"), entry.at("type"),
               format_size(entry.at("content_bytes")), format_size(entry.at("stored_bytes")),
               with_commas(entry.at("pages")), entry.at("name"), note_on(entry)});
  }
  fmt::print("{}", table.text());
  return 0;
}

Json request_to_add(const Arguments& arguments, const std::string& default_name) {
  const std::string type = arguments.has("--type") ? arguments.get("--type") : "unknown";
  if (!codecs::parse_data_type(type)) {
    std::string known;
    for (size_t i = 0; i < codecs::kDataTypeCount; ++i) {
      known.append(i == 0 ? "" : ", ").append(name_of(static_cast<codecs::DataType>(i)));
    }
    throw UsageError(fmt::format("--type takes one of {}; not \"{}\"", known, type));
  }
  return {{"name", arguments.has("--name") ? arguments.get("--name") : default_name},
          {"type", type}};
}

int report_added(const Arguments& arguments, const Json& reply) {
  if (arguments.has("--json")) {
    print_json(reply);
  } else {
    fmt::print("Added dictionary {} ({}). New pages may use it now.\n", reply.at("id").dump(),
               format_size(reply.at("content_bytes")));
  }
  return 0;
}

size_t trained_size(const Arguments& arguments) {
  if (!arguments.has("--size")) return kDefaultTrainedBytes;
  const size_t size = parse_size(arguments.get("--size")).value_or(0);
  if (size >= kKiB && size <= codecs::kMaxDictionaryBytes) return size;
  throw UsageError("--size takes a size from 1K to 16M");
}

int run_train(const Arguments& arguments) {
  Json request = request_to_add(arguments, "");
  const size_t capacity = trained_size(arguments);
  const Target target = resolve_target(arguments.get("TARGET"));
  std::vector<std::string> paths = arguments.all("PATH");
  if (paths.empty() && target.inner_path != "/") paths.push_back(arguments.get("TARGET"));
  if (paths.empty()) {
    request["capacity"] = capacity;
    return report_added(arguments, run_operation(target, "dict.train", request));
  }
  {
    ProgressMeter meter;
    const ProgressCallback progress = meter.callback();
    request["content"] = as_text(codecs::train_for_user(sample_files(paths, progress), capacity));
    progress({});
  }
  return report_added(arguments, run_operation(target, "dict.import", request));
}

int run_import(const Arguments& arguments) {
  const std::string path = arguments.get("FILE");
  std::string name = std::filesystem::path(path).filename();
  if (name.find_first_not_of("0123456789") == std::string::npos) name.clear();
  Json request = request_to_add(arguments, name);
  const Target target = resolve_target(arguments.get("TARGET"));
  request["content"] = as_text(read_dictionary_file(path, arguments.has("--raw")));
  return report_added(arguments, run_operation(target, "dict.import", request));
}

int run_export(const Arguments& arguments) {
  const Json reply = run_operation(resolve_target(arguments.get("TARGET")), "dict.export",
                                   {{"dictionary", arguments.get("DICT")}});
  write_dictionary_file(arguments.get("FILE"), as_bytes(reply.at("content").get<std::string>()));
  return 0;
}

int run_remove(const Arguments& arguments) {
  if (arguments.has("DICT") == arguments.has("--all")) {
    throw UsageError("name the dictionaries to remove, or give --all");
  }
  const Json reply =
      run_operation(resolve_target(arguments.get("TARGET")), "dict.remove",
                    {{"all", arguments.has("--all")}, {"dictionaries", arguments.all("DICT")}});
  if (arguments.has("--json")) {
    print_json(reply);
    return 0;
  }
  const size_t removed = reply.at("removed").size();
  const size_t retired = reply.at("retired").size();
  if (removed > 0 || retired == 0) fmt::print("Removed {}.\n", count_of(removed, "dictionary"));
  if (retired > 0) {
    fmt::print("Retired {} that pages still need; \"dictfs recompress\" rewrites those pages.\n",
               count_of(retired, "dictionary"));
  }
  return 0;
}

constexpr Parameter kType{option, "--type", "The type of data it is for, such as json", "TYPE"};

Command train_command() {
  return {.name = "train",
          .summary = "Train a dictionary and add it",
          .details =
              "Without PATH it learns from the data in TARGET. Files that are marked\n"
              "user.dictfs.learn=no are left out.",
          .parameters = {kTargetParameter,
                         {rest, "PATH", "Files and folders to learn from"},
                         {option, "--name", "What to call it", "NAME"},
                         {option, "--size", "Its largest size (default 128K)", "SIZE"},
                         kType,
                         kJsonParameter},
          .examples = {"dictfs dict train ~/data",
                       "dictfs dict train ~/data /var/log/app --name app-logs --size 256K"},
          .run = run_train,
          .action = "train a dictionary for"};
}

Command dict_import_command() {
  return {.name = "import",
          .summary = "Add a dictionary from a file",
          .parameters = {kTargetParameter,
                         {required, "FILE", "A dictionary such as \"zstd --train\" makes"},
                         {option, "--name", "What to call it; by default as the file", "NAME"},
                         kType,
                         {flag, "--raw", "Take any file, as plain content"},
                         kJsonParameter},
          .examples = {"dictfs dict import ~/data events.dict"},
          .run = run_import,
          .action = "import into"};
}

}  // namespace

Command dict_command() {
  return {.name = "dict",
          .summary = "List, add and remove dictionaries",
          .details = "dictfs learns dictionaries by itself. One that you add stays until removed.",
          .examples = {"dictfs dict list ~/data", "dictfs dict import ~/data events.dict"},
          .subcommands = {
              {.name = "list",
               .summary = "List the stored dictionaries",
               .parameters = {kTargetParameter, kJsonParameter},
               .examples = {"dictfs dict list ~/data"},
               .run = run_dict_list,
               .action = "list the dictionaries of"},
              train_command(),
              dict_import_command(),
              {.name = "export",
               .summary = "Write a dictionary to a file in zstd's format",
               .parameters = {kTargetParameter,
                              {required, "DICT", "Its number or name"},
                              {required, "FILE", "Where to write it; - for standard output"}},
               .examples = {"dictfs dict export ~/data 7 events.dict"},
               .run = run_export,
               .action = "export from"},
              {.name = "remove",
               .summary = "Remove dictionaries",
               .details =
                   "One that pages still need is retired: no new page uses it, and it goes when\n"
                   "\"dictfs recompress\" has encoded those pages again.",
               .parameters = {kTargetParameter,
                              {rest, "DICT", "Their numbers or names"},
                              {flag, "--all", "All but the built-in ones"},
                              kJsonParameter},
               .examples = {"dictfs dict remove ~/data 7",
                            "dictfs dict remove ~/data --all && dictfs recompress ~/data"},
               .run = run_remove,
               .action = "remove dictionaries from"},
          }};
}

}  // namespace dictfs::tools
