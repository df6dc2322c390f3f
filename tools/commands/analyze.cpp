#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <nlohmann/json.hpp>

#include "base/bytes.h"
#include "base/text.h"
#include "fs/report/forecast.h"
#include "tools/cli/json_output.h"
#include "tools/cli/progress_meter.h"
#include "tools/cli/terminal.h"
#include "tools/commands/commands.h"
#include "tools/report/figures.h"

namespace dictfs::tools {
namespace {

using fs::report::Forecast;
using fs::report::ForecastRow;

constexpr uint64_t kDefaultSampleBytes = 128 * kMiB;

uint64_t whole(double bytes) {
  return static_cast<uint64_t>(std::round(bytes));
}

Json forecast_row_json(const ForecastRow& row) {
  Json json;
  json["logical_bytes"] = whole(row.logical_bytes);
  json["stored_bytes"] = whole(row.standard);
  json["plain"]["lz4"]["stored_bytes"] = whole(row.plain_lz4);
  json["plain"]["zstd"]["stored_bytes"] = whole(row.plain_zstd);
  json["modes"]["fast"]["stored_bytes"] = whole(row.fast);
  json["modes"]["default"]["stored_bytes"] = whole(row.standard);
  json["modes"]["max"]["stored_bytes"] = whole(row.max);
  return json;
}

Json forecast_json(const Forecast& forecast, const std::string& path) {
  Json json = forecast_row_json(forecast.total);
  json["path"] = path;
  json["logical_bytes"] = forecast.logical_bytes;
  json["files"] = forecast.files;
  json["unreadable"] = forecast.unreadable;
  json["sampled"] = forecast.sampled;
  json["sampled_bytes"] = forecast.sampled_bytes;
  json["metadata_bytes"] = forecast.metadata_bytes;
  json["types"] = Json::object();
  for (const auto& [type, row] : forecast.types) {
    json["types"][std::string(type)] = forecast_row_json(row);
  }
  return json;
}

// After the first two, one cell for each way of storing.
template <typename Format>
std::vector<std::string> forecast_cells(std::string_view name, const std::string& logical,
                                        const ForecastRow& row, Format format) {
  return {std::string(name),      logical,          format(row.plain_lz4),
          format(row.plain_zstd), format(row.fast), format(row.standard),
          format(row.max)};
}

std::string forecast_table(const Forecast& forecast) {
  const auto size = [](double bytes) { return format_size(whole(bytes)); };
  std::vector<std::pair<std::string_view, ForecastRow>> types(forecast.types.begin(),
                                                              forecast.types.end());
  std::ranges::sort(types, std::greater(),
                    [](const auto& type) { return type.second.logical_bytes; });
  const auto ratios = [&](std::string_view name, const ForecastRow& row) {
    return forecast_cells(name, size(row.logical_bytes), row,
                          [&](double bytes) { return format_ratio(row.logical_bytes, bytes); });
  };
  Table table("lrrrrrr");
  table.add_heading({"Type", "Logical", "plain LZ4", "plain zstd", "fast", "default", "max"});
  for (const auto& [type, row] : types) table.add(ratios(type, row));
  table.add_heading(ratios("All", forecast.total));
  table.add(forecast_cells("Stored", "", forecast.total, size));
  return table.text();
}

void print_forecast(const Forecast& forecast, const std::string& path) {
  const double stored = forecast.total.standard;
  fmt::print("{}: {}, {} would take about {} ({})\n\n{}\n", printable(path),
             count_of(forecast.files, "file"), format_size(forecast.logical_bytes),
             format_size(whole(stored)),
             styled(format_ratio(forecast.total.logical_bytes, stored), Style::bold),
             forecast_table(forecast));
  fmt::print("The totals include {} of metadata. Plain: 4 KiB pages with no dictionary.\n",
             format_size(forecast.metadata_bytes));
  if (forecast.sampled) {
    fmt::print("Estimated from a sample of {}; --sample sets its size.\n",
               format_size(forecast.sampled_bytes));
  }
  if (forecast.unreadable > 0) {
    fmt::print("Left out as unreadable: {}.\n", count_of(forecast.unreadable, "entry"));
  }
}

int run_analyze(const Arguments& arguments) {
  const std::string sample = arguments.get("--sample");
  const auto sample_bytes = arguments.has("--sample") ? parse_size(sample) : kDefaultSampleBytes;
  if (!sample_bytes || *sample_bytes == 0) {
    throw UsageError(fmt::format("--sample takes a size such as 512M, not \"{}\"", sample));
  }
  const std::string path = arguments.get("PATH");
  ProgressMeter meter;
  const Forecast forecast = fs::report::forecast(path, *sample_bytes, meter.callback());
  meter.clear();
  if (arguments.has("--json")) {
    print_json(forecast_json(forecast, path));
  } else {
    print_forecast(forecast, path);
  }
  return 0;
}

}  // namespace

Command analyze_command() {
  using enum Parameter::Kind;
  return {.name = "analyze",
          .summary = "Estimate what dictfs would save on an ordinary folder",
          .details =
              "Runs the real compressor in each mode, on a sample if there is much data, and\n"
              "writes nothing. It stays on one filesystem and follows no links below PATH.",
          .parameters = {{each, "PATH", "A folder or a file; each is reported by itself"},
                         kJsonParameter,
                         {option, "--sample", "Compress about this much (default 128M)", "SIZE"}},
          .examples = {"dictfs analyze ~/projects", "dictfs analyze disk.img --sample 1G --json"},
          .run = run_analyze,
          .action = "analyze"};
}

}  // namespace dictfs::tools
