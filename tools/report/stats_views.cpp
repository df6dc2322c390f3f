#include "tools/report/stats_views.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/text.h"
#include "fs/control/protocol.h"
#include "tools/cli/terminal.h"
#include "tools/report/figures.h"

namespace dictfs::tools {
namespace {

std::string size_at(const Json& object, const char* key) {
  return format_size(object.at(key).get<uint64_t>());
}

std::vector<std::string> tally_cells(const std::string& name, uint64_t count, uint64_t logical,
                                     uint64_t stored) {
  return {name, with_commas(count), format_size(logical), format_size(stored),
          format_ratio(static_cast<double>(logical), static_cast<double>(stored))};
}

// The members that hold pages, largest first.
void add_tallies(Table& table, const char* heading, const Json& tallies) {
  std::vector<std::pair<uint64_t, std::string>> order;
  for (const auto& member : tallies.items()) {
    if (member.value().at("pages") == 0) continue;
    order.emplace_back(member.value().at("stored_bytes"), member.key());
  }
  if (order.empty()) return;
  std::ranges::sort(order, std::greater());
  table.add({"", "", "", "", ""});
  table.add_heading({heading, "Pages", "Logical", "Stored", "Ratio"});
  for (const auto& [stored, name] : order) {
    const Json& tally = tallies.at(name);
    table.add(tally_cells(name, tally.at("pages"), tally.at("logical_bytes"), stored));
  }
}

std::string pages_table(const Json& stats) {
  Table table("lrrrr");
  add_tallies(table, "Method", stats.at("methods"));
  add_tallies(table, "Dictionary", stats.at("dictionaries"));
  return table.text();
}

std::string savings_table(const Json& savings) {
  const auto compression = savings.at("compression_bytes").get<int64_t>();
  Table table("lr");
  table.add_heading({"Saved by", ""});
  table.add({"compression", (compression < 0 ? "-" : "") + format_size(std::abs(compression))});
  table.add({"sharing", size_at(savings, "sharing_bytes")});
  table.add({"holes", size_at(savings, "hole_bytes")});
  return "\n" + table.text();
}

std::string store_table(const Json& stats) {
  if (!stats.contains("metadata_bytes")) return "";
  Table table("lr");
  table.add_heading({"The store holds", ""});
  table.add({"file data", size_at(stats, "data_bytes")});
  table.add({"dictionaries", size_at(stats, "dictionary_bytes")});
  table.add({"metadata", size_at(stats, "metadata_bytes")});
  if (stats.value("parity_bytes", uint64_t{0}) != 0) {
    table.add({"  of which parity", size_at(stats, "parity_bytes")});
  }
  if (stats.at("snapshots") != 0) {
    table.add({"data only in " + count_of(stats.at("snapshots"), "snapshot"),
               size_at(stats, "snapshot_bytes")});
  }
  if (stats.at("unlinked_bytes") != 0) {
    table.add({"deleted files still open", size_at(stats, "unlinked_bytes")});
  }
  if (stats.at("reserve_bytes") != 0) {
    table.add({"reserve for a full disk", size_at(stats, "reserve_bytes")});
  }
  table.add({"reclaimable by compact", size_at(stats, "reclaimable_bytes")});
  if (stats.value("dead_base_bytes", uint64_t{0}) != 0) {
    table.add({"  of which others build on", size_at(stats, "dead_base_bytes")});
  }
  return "\n" + table.text();
}

std::string directories_table(const Json& directories) {
  if (directories.empty()) return "";
  Table table("rrrrl");
  table.add_heading({"Files", "Logical", "Stored", "Ratio", "Largest directories"});
  for (const Json& row : directories) {
    auto cells = tally_cells(row.at("path"), row.at("files"), row.at("logical_bytes"),
                             row.at("stored_bytes"));
    std::rotate(cells.begin(), cells.begin() + 1, cells.end());
    table.add(cells);
  }
  return "\n" + table.text();
}

}  // namespace

std::string stats_text(const Json& stats, std::string_view title) {
  // The reserve is empty room, and would hide all that a small, mounted store saves.
  const uint64_t stored_bytes =
      stats.at("stored_bytes").get<uint64_t>() - stats.value("reserve_bytes", uint64_t{0});
  std::string text = fmt::format(
      "{}: {}, {} stored in {} ({})\n", printable(title), count_of(stats.at("files"), "file"),
      size_at(stats, "logical_bytes"), format_size(stored_bytes),
      styled(format_ratio(stats.at("logical_bytes"), static_cast<double>(stored_bytes)),
             Style::bold));
  if (const Json& reason = stats.at("read_only_reason"); !reason.is_null()) {
    text += styled("The store has turned read-only: " + printable(reason.get<std::string>()),
                   Style::red);
    text += "\nMend the cause, unmount, and run \"dictfs fsck\".\n";
  }
  return text + pages_table(stats) + savings_table(stats.at("savings")) + store_table(stats) +
         directories_table(stats.at("directories"));
}

std::string stats_html(const Json& stats, const Json& status, std::string_view title) {
  Json health = Json::object();
  for (const char* key : {"warnings", "errors", "healed", "last_scrub", "options"})
    health[key] = status.at(key);
  const Json data =
      fs::control::convert_strings({{"title", title}, {"stats", stats}, {"health", health}},
                                   [](const std::string& text) { return printable(text); });
  // Without a "<", no name can end the script element that holds the data.
  std::string escaped;
  for (const char letter : data.dump()) escaped += letter == '<' ? "\\u003c" : std::string{letter};

  constexpr std::string_view kPlaceholder = "DATA_GOES_HERE";
  std::string page(stats_page_template());
  return page.replace(page.find(kPlaceholder), kPlaceholder.size(), escaped);
}

}  // namespace dictfs::tools
