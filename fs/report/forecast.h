// What an ordinary folder would take in a store.
#pragma once

#include <map>
#include <string>
#include <string_view>

#include "base/progress.h"

namespace dictfs::fs::report {

// Records and dictionaries, in bytes.
struct ForecastRow {
  double logical_bytes = 0;
  double plain_lz4 = 0;  // Each page by itself, with no dictionary.
  double plain_zstd = 0;
  double fast = 0;
  double standard = 0;
  double max = 0;

  void add(const ForecastRow& other, double weight = 1);
};

struct Forecast {
  uint64_t files = 0;
  uint64_t unreadable = 0;  // Files and folders.
  uint64_t logical_bytes = 0;
  uint64_t sampled_bytes = 0;  // What went through the compressor.
  bool sampled = false;        // Whether that was only a part of the data.
  // By the name of the data type, and "zeros" for holes and pages of zeros.
  std::map<std::string_view, ForecastRow> types;
  uint64_t metadata_bytes = 0;  // The same in every mode.
  ForecastRow total;            // With the metadata.
};

// Compresses about `sample_bytes` of the data, and at least one write window, in fast and default
// mode, and a part of that in max mode. Writes nothing. `progress` is called from several threads.
Forecast forecast(const std::string& path, uint64_t sample_bytes, const ProgressCallback& progress);

}  // namespace dictfs::fs::report
