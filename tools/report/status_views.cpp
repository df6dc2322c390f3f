#include "tools/report/status_views.h"

#include <fmt/core.h>

#include <array>
#include <ctime>
#include <nlohmann/json.hpp>

#include "base/text.h"
#include "tools/cli/terminal.h"

namespace dictfs::tools {
namespace {

using fs::control::Json;

struct Metric {
  std::string_view name;  // Counters end in _total.
  const char* pointer;    // Into the status. One that is absent or null is left out.
  std::string_view help;
};

constexpr auto kMetrics = std::to_array<Metric>({
    {"healthy", "/healthy", "1 if the store needs no attention."},
    {"in_use", "/in_use", "1 if a mount or a server holds the store for writing."},
    {"stored_bytes", "/space/stored_bytes", "What the store takes on the host."},
    {"live_bytes", "/space/live_bytes", "Compressed pages that are needed."},
    {"garbage_bytes", "/space/garbage_bytes", "Dead records that compaction will free."},
    {"free_bytes", "/space/free_bytes", "Room that is left for the store."},
    {"max_size_bytes", "/space/max_size_bytes", "The cap on the store's size."},
    {"inodes", "/space/inodes", "Files and directories."},
    {"buffered_bytes", "/backlog/buffered_bytes", "Written data that is not compressed yet."},
    {"journal_bytes", "/backlog/journal_bytes", "Synced changes that are not committed yet."},
    {"pending_rows", "/backlog/pending_rows", "Changed rows that are not committed yet."},
    {"read_errors_total", "/errors/read", "Reads of file content that met damage."},
    {"metadata_errors_total", "/errors/metadata", "Other calls that met damage."},
    {"write_errors_total", "/errors/write", "Times that the store turned read-only."},
    {"scrub_errors_total", "/errors/scrub", "Damaged store files that a scrub could not heal."},
    {"healed_files_total", "/healed/files", "Store files that were healed."},
    {"healed_blocks_total", "/healed/blocks", "Blocks of 4 KiB that parity made up for."},
    {"last_scrub_timestamp_seconds", "/last_scrub/finished", "When the last scrub finished."},
    {"last_scrub_unhealed", "/last_scrub/unhealed", "Store files that it could not heal."},
    {"scrub_running", "/unfinished_scrub/running", "1 while a scrub runs."},
    {"remote_lag_seconds", "/remote/lag_seconds", "The age of the oldest change not uploaded."},
    {"remote_pending_bytes", "/remote/pending_bytes", "Data that the bucket lacks."},
    {"remote_evicted_bytes", "/remote/evicted_bytes", "Data that is in the bucket alone."},
    {"remote_state_timestamp_seconds", "/remote/state_time", "When the bucket's state was taken."},
});

std::string label_text(std::string_view bytes) {
  std::string text;
  for (const char letter : valid_utf8(bytes)) {
    if (letter == '\\' || letter == '"' || letter == '\n') text += '\\';
    text += letter == '\n' ? 'n' : letter;
  }
  return text;
}

std::string minute_text(const Json& seconds) {
  return local_time(seconds.get<time_t>(), "%Y-%m-%d %H:%M");
}

std::string space_text(const Json& space) {
  const Json& cap = space.at("max_size_bytes");
  return fmt::format("{} stored{}, {} free", format_size(space.at("stored_bytes")),
                     cap.is_null() ? "" : " of at most " + format_size(cap),
                     format_size(space.at("free_bytes")));
}

std::string scrub_text(const Json& scrub) {
  if (scrub.is_null()) return "never";
  return fmt::format("{}; checked {}, healed {}, left {}", minute_text(scrub.at("finished")),
                     format_size(scrub.at("checked_bytes")), with_commas(scrub.at("healed")),
                     count_of(scrub.at("unhealed"), "problem"));
}

std::string lag_text(const Json& remote) {
  if (remote.at("role") != "writer")
    return "read-only, at the state of " +
           (remote.at("state_time").is_null() ? "nothing" : minute_text(remote.at("state_time")));
  if (remote.at("behind") == false) return "none";
  return fmt::format("{} s, {} to upload", with_commas(remote.at("lag_seconds")),
                     format_size(remote.at("pending_bytes")));
}

}  // namespace

std::string status_text(const Json& status, const std::string& title) {
  std::string text =
      fmt::format("{}: {}\n", printable(title),
                  status.at("healthy").get<bool>() ? styled("healthy", Style::green)
                                                   : styled("needs attention", Style::red));
  for (const Json& warning : status.at("warnings"))
    text += fmt::format("  {}\n", printable(warning.get<std::string>()));
  Table table("ll");
  if (const Json& space = status.at("space"); !space.is_null()) {
    const Json& backlog = status.at("backlog");
    table.add({"space", space_text(space)});
    table.add({"garbage", format_size(space.at("garbage_bytes"))});
    table.add({"backlog", fmt::format("{} to compress, {} to commit",
                                      format_size(backlog.at("buffered_bytes")),
                                      count_of(backlog.at("pending_rows"), "row"))});
  }
  if (const Json remote = status.value("remote", Json()); !remote.is_null()) {
    table.add(
        {"bucket", fmt::format("{}; {} of data is there alone", remote.at("url").get<std::string>(),
                               format_size(remote.at("evicted_bytes")))});
    table.add({"lag", lag_text(remote)});
  }
  const Json& errors = status.at("errors");
  table.add(
      {"errors", fmt::format("{} read, {} metadata, {} write, {} scrub",
                             with_commas(errors.at("read")), with_commas(errors.at("metadata")),
                             with_commas(errors.at("write")), with_commas(errors.at("scrub")))});
  table.add(
      {"healed", fmt::format("{}, {}", count_of(status.at("healed").at("files"), "store file"),
                             count_of(status.at("healed").at("blocks"), "block"))});
  table.add({"last scrub", scrub_text(status.at("last_scrub"))});
  if (const Json& scrub = status.at("unfinished_scrub"); !scrub.is_null()) {
    table.add({scrub.at("running").get<bool>() ? "scrubbing" : "interrupted scrub",
               fmt::format("since {}; checked {}", minute_text(scrub.at("started")),
                           format_size(scrub.at("checked_bytes")))});
  }
  constexpr size_t kLineBytes = 60;
  std::string heading = "options";
  std::string line;
  for (const auto& [name, value] : status.at("options").items()) {
    const std::string option = name + "=" + value.get<std::string>();
    if (!line.empty() && line.size() + option.size() > kLineBytes)
      table.add({std::exchange(heading, ""), std::exchange(line, "")});
    line += (line.empty() ? "" : " ") + option;
  }
  if (!line.empty()) table.add({heading, line});
  return text + table.text();
}

std::string status_metrics(const Json& status, const std::string& store_path) {
  std::string text;
  for (const auto& [name, pointer, help] : kMetrics) {
    const Json::json_pointer place(pointer);
    if (!status.contains(place) || status.at(place).is_null()) continue;
    const Json& value = status.at(place);
    text += fmt::format(
        "# HELP dictfs_{0} {1}\n# TYPE dictfs_{0} {2}\ndictfs_{0}{{store=\"{3}\"}} {4}\n", name,
        help, name.ends_with("_total") ? "counter" : "gauge", label_text(store_path),
        value.is_boolean() ? uint64_t{value.get<bool>()} : value.get<uint64_t>());
  }
  return text;
}

}  // namespace dictfs::tools
