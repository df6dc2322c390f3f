#include <fmt/core.h>
#include <unistd.h>

#include <nlohmann/json.hpp>

#include "base/text.h"
#include "tools/access/target.h"
#include "tools/cli/json_output.h"
#include "tools/cli/number_option.h"
#include "tools/cli/terminal.h"
#include "tools/commands/commands.h"
#include "tools/report/figures.h"
#include "tools/report/page_map.h"

namespace dictfs::tools {
namespace {

constexpr size_t kPagesPerCall = 8192;
constexpr uint64_t kRowsOnTerminal = 16;

// Fetches a file's pages a batch at a time, so that a file of any size takes little memory.
class PageStream {
 public:
  explicit PageStream(const Target& target) : target_(target) { fetch(0); }

  // Its logical_bytes, mode and type.
  const Json& file() const { return batch_; }

  // Returns the stored bytes of all pages.
  uint64_t for_each(const std::function<void(const Json& page, uint64_t ordinal)>& visit) {
    for (uint64_t stored_bytes = 0, count = 0;; fetch(batch_.at("next"))) {
      for (const Json& page : batch_.at("pages")) {
        stored_bytes += page.at("stored_bytes").get<uint64_t>();
        visit(page, count++);
      }
      if (batch_.at("next").is_null()) return stored_bytes;
    }
  }

 private:
  void fetch(uint64_t first) {
    batch_ =
        run_operation(target_, "inspect.pages",
                      {{"path", target_.inner_path}, {"first", first}, {"limit", kPagesPerCall}});
  }

  const Target& target_;
  Json batch_;
};

std::string text_at(const Json& object, const char* key) {
  const Json& value = object.at(key);
  return value.is_string() ? value.get<std::string>() : value.dump();
}

// "learned 12"
std::string dictionary_label(const Json& user) {
  const Json& dictionary = user.at("dictionary");
  if (dictionary.is_null()) return "-";
  return text_at(dictionary, "kind") + " " +
         (dictionary.at("id").is_null() ? "(not stored)" : text_at(dictionary, "id"));
}

// The widths are fixed because rows are printed before the last is known.
constexpr std::string_view kPageRow = "{:>9}  {:<8}  {:<15}  {:>5}  {:>5}  {:>5}  {:>4}  {}";

void print_page_heading() {
  const auto row = fmt::format(kPageRow, "Page", "Method", "Dictionary", "Group", "Bases", "Bytes",
                               "Uses", "Place");
  fmt::print("{}\n", styled(row, Style::bold));
}

void print_page(const Json& page) {
  fmt::print("{}\n", fmt::format(kPageRow, text_at(page, "index"), text_at(page, "method"),
                                 dictionary_label(page), page.value("group_pages", 1),
                                 page.value("bases", Json::array()).size(),
                                 text_at(page, "stored_bytes"), text_at(page, "references"),
                                 text_at(page, "segment") + "+" + text_at(page, "offset")));
}

void print_pages_as_json(const Target& target) {
  PageStream stream(target);
  fmt::print("{{\n  \"path\": {},\n", json_text(target.inner_path));
  for (const char* key : {"logical_bytes", "mode", "type"}) {
    fmt::print("  \"{}\": {},\n", key, stream.file().at(key).dump());
  }
  fmt::print("  \"pages\": [");
  const uint64_t stored_bytes = stream.for_each([](const Json& page, uint64_t ordinal) {
    fmt::print("{}\n    {}", ordinal > 0 ? "," : "", page.dump());
  });
  fmt::print("\n  ],\n  \"stored_bytes\": {}\n}}\n", stored_bytes);
}

void print_pages(const Target& target, bool all) {
  const bool on_terminal = is_terminal(STDOUT_FILENO);
  const uint64_t row_limit = on_terminal && !all ? kRowsOnTerminal : UINT64_MAX;
  PageStream stream(target);
  const uint64_t logical_bytes = stream.file().at("logical_bytes");
  PageMap map(logical_bytes, terminal_columns(STDOUT_FILENO));
  uint64_t page_count = 0;
  const uint64_t stored_bytes = stream.for_each([&](const Json& page, uint64_t ordinal) {
    if (ordinal == 0) print_page_heading();
    if (ordinal < row_limit) print_page(page);
    map.add(page.at("index"), page.at("method"), page.at("stored_bytes"));
    ++page_count;
  });
  if (page_count > row_limit) {
    fmt::print("and {} more; --all lists them\n", with_commas(page_count - row_limit));
  }
  if (on_terminal) fmt::print("\n{}", map.text());
  fmt::print("\n{}: {} stored in {} ({}), {}, type {}, mode {}\n", printable(target.inner_path),
             format_size(logical_bytes), format_size(stored_bytes),
             format_ratio(static_cast<double>(logical_bytes), static_cast<double>(stored_bytes)),
             count_of(page_count, "page"), text_at(stream.file(), "type"),
             text_at(stream.file(), "mode"));
}

void print_candidates(const Json& reply) {
  const Json& page = reply.at("page");
  if (page.is_null()) {
    fmt::print("Page {} is a hole: it reads as zeros and takes no room.\n",
               text_at(reply, "index"));
    return;
  }
  print_page_heading();
  print_page(page);
  // The candidates are tried on the page by itself.
  const bool is_alone = page.value("group_pages", 1) == 1 && page.value("bases", Json()).empty();
  Table table("llrrl");
  table.add_heading({"Candidate", "Dictionary", "Payload", "Ratio", ""});
  for (const Json& trial : reply.at("candidates")) {
    const Json& size = trial.at("payload_bytes");
    const bool in_use = is_alone && trial.at("method") == page.at("method") &&
                        trial.at("dictionary") == page.at("dictionary");
    table.add({text_at(trial, "method"), dictionary_label(trial),
               size.is_null() ? "no gain" : size.dump(),
               size.is_null() ? "-" : format_ratio(page.at("logical_bytes"), size),
               in_use ? "in use" : ""});
  }
  fmt::print("\n{}", table.text());
}

int run_inspect(const Arguments& arguments) {
  const auto page = number_option(arguments, "--page");
  Target target = resolve_inner_target(arguments.get("TARGET"));
  if (arguments.has("PATH")) target.inner_path = inner_path_below(target, arguments.get("PATH"));
  const bool json = arguments.has("--json");
  if (page) {
    const Json reply =
        run_operation(target, "inspect.explain", {{"path", target.inner_path}, {"page", *page}});
    (json ? print_json : print_candidates)(reply);
  } else if (json) {
    print_pages_as_json(target);
  } else {
    print_pages(target, arguments.has("--all"));
  }
  return 0;
}

}  // namespace

Command inspect_command() {
  using enum Parameter::Kind;
  return {
      .name = "inspect",
      .summary = "Show how a file is stored, page by page",
      .details =
          "Lists each stored page with its method and dictionary, the pages in its group,\n"
          "its number of bases, its size and its place. A terminal gets the first few, and\n"
          "a map of the whole file.",
      .parameters = {kTargetParameter,
                     {optional, "PATH", "The file, from TARGET on"},
                     kJsonParameter,
                     {flag, "--all", "List every page on a terminal too"},
                     {option, "--page", "Show what each candidate makes of page N, from 0", "N"}},
      .examples = {"dictfs inspect /mnt/data/app.log", "dictfs inspect data.store app.log --json",
                   "dictfs inspect /mnt/data/app.log --page 12"},
      .run = run_inspect,
      .action = "inspect"};
}

}  // namespace dictfs::tools
