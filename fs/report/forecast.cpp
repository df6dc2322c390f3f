// Dictionaries show their worth only on whole windows, and a few windows say little about a varied
// tree. So a large tree is sampled twice: many single pages tell how much there is of each stratum
// and what plain zstd makes of it, and the windows tell how each mode does against plain zstd
// there.
#include "fs/report/forecast.h"

#include <algorithm>
#include <deque>
#include <random>

#include "fs/report/dry_run.h"
#include "fs/report/host_tree.h"
#include "store/data/record.h"
#include "store/ids.h"
#include "store/options.h"

namespace dictfs::fs::report {
namespace {

constexpr uint64_t kScatteredPages = 8192;

// What LMDB's file grows by, with its partly filled pages.
constexpr uint64_t kEmptyStoreBytes = 64 * kKiB;
constexpr uint64_t kBytesPerEntry = 130;
constexpr uint64_t kBytesPerRun = 90;
constexpr uint64_t kBytesPerPage = 3;

// Pages that a mode can be expected to treat alike.
struct Stratum {
  std::string_view kind;
  int quarter = 0;  // Of its size that plain zstd leaves: 0 to 3, or 4 if it saves nothing.

  auto operator<=>(const Stratum&) const = default;
};
using Strata = std::map<Stratum, ForecastRow>;
constexpr Stratum kZeros = {"zeros", -1};

// Adds the pages with their plain sizes to `strata`. Returns them as a window, and in `rows` where
// each page of the window was counted.
std::vector<codecs::PageGroup> sort_pages(const std::vector<Excerpt>& excerpts, Strata& strata,
                                          std::vector<ForecastRow*>& rows) {
  std::vector<codecs::PageGroup> window;
  for (const Excerpt& excerpt : excerpts) {
    for (size_t at = 0; at < excerpt.bytes.size(); at += kPageBytes) {
      const ByteView page(&excerpt.bytes[at], std::min(kPageBytes, excerpt.bytes.size() - at));
      const ByteView content = store::without_trailing_zeros(page);
      if (content.empty()) {
        strata[kZeros].logical_bytes += static_cast<double>(page.size());
        continue;
      }
      const size_t zstd = plain_record_bytes(codecs::MethodId::zstd, content);
      const auto quarter = static_cast<int>(std::min<size_t>(4, 4 * zstd / content.size()));
      ForecastRow* row = rows.emplace_back(&strata[{name_of(excerpt.type), quarter}]);
      row->add({static_cast<double>(page.size()),
                static_cast<double>(plain_record_bytes(codecs::MethodId::lz4, content)),
                static_cast<double>(zstd)});
      if (window.empty() || window.back().file != excerpt.file ||
          window.back().pages.size() == store::kRunSlots) {
        window.push_back(
            {excerpt.file, excerpt.first_page + at / kPageBytes, {.type = excerpt.type}});
      }
      window.back().pages.push_back(content);
    }
  }
  return window;
}

// Compresses `count` windows, spread evenly over the tree.
Strata compress_windows(HostTree& tree, uint64_t window_pages, uint64_t count,
                        const ProgressCallback& progress) {
  store::WorkerPool workers(store::StoreOptions::default_threads());
  std::deque<DryRun> runs;
  for (const codecs::Mode mode : kForecastModes) runs.emplace_back(mode, workers);
  const uint64_t stride =
      std::max(window_pages, tree.totals().pages / std::max<uint64_t>(count, 1));
  const uint64_t window_bytes = window_pages * kPageBytes;
  Strata strata;
  for (uint64_t i = 0; i < count; ++i) {
    const auto report = [&] { progress({"compressing", i * window_bytes, count * window_bytes}); };
    report();
    const auto excerpts = tree.read(i * stride + (stride - window_pages) / 2, window_pages);
    std::vector<ForecastRow*> rows;
    const auto window = sort_pages(excerpts, strata, rows);
    for (size_t mode = 0; mode < runs.size(); ++mode) {
      const std::vector<double> sizes = runs[mode].write(window, report);
      for (size_t page = 0; page < rows.size(); ++page) rows[page]->modes[mode] += sizes[page];
    }
  }
  return strata;
}

// One page from each of many equal parts of the tree, at random so that no period in the data can
// fool it, and from a fixed seed so that the result repeats.
Strata sample_pages(HostTree& tree, const ProgressCallback& progress) {
  const uint64_t pages = tree.totals().pages;
  const uint64_t count = std::min(pages, kScatteredPages);
  std::mt19937_64 random(pages);
  Strata strata;
  for (uint64_t i = 0; i < count; ++i) {
    progress({"sampling", i, count, Progress::Unit::items});
    const uint64_t start = i * pages / count;
    std::vector<ForecastRow*> rows;
    sort_pages(tree.read(start + random() % ((i + 1) * pages / count - start), 1), strata, rows);
  }
  return strata;
}

double logical_bytes_of(const Strata& strata) {
  double total = 0;
  for (const auto& [stratum, row] : strata) total += row.logical_bytes;
  return total;
}

// The windows' pages of that stratum or, if there are too few to trust, of any that is as
// compressible.
ForecastRow model_for(const Stratum& wanted, const Strata& windows) {
  constexpr double kEnoughBytes = 256 * kKiB;
  const auto own = windows.find(wanted);
  if (own != windows.end() && own->second.logical_bytes >= kEnoughBytes) return own->second;
  ForecastRow model;
  for (const auto& [stratum, row] : windows) {
    if (stratum.quarter == wanted.quarter) model.add(row);
  }
  return model;
}

void infer_modes(Strata& scattered, const Strata& windows) {
  for (auto& [stratum, row] : scattered) {
    const ForecastRow model = model_for(stratum, windows);
    for (size_t mode = 0; mode < row.modes.size(); ++mode) {
      const bool is_fast = kForecastModes[mode] == codecs::Mode::fast;
      const auto plain = is_fast ? &ForecastRow::plain_lz4 : &ForecastRow::plain_zstd;
      row.modes[mode] = row.*plain * (model.*plain > 0 ? model.modes[mode] / model.*plain : 1);
    }
  }
}

uint64_t metadata_bytes_for(const HostTree::Totals& totals) {
  return kEmptyStoreBytes + totals.entries * kBytesPerEntry + totals.name_bytes * 3 / 2 +
         totals.runs * kBytesPerRun + totals.pages * kBytesPerPage;
}

}  // namespace

void ForecastRow::add(const ForecastRow& other, double weight) {
  logical_bytes += other.logical_bytes * weight;
  plain_lz4 += other.plain_lz4 * weight;
  plain_zstd += other.plain_zstd * weight;
  for (size_t mode = 0; mode < modes.size(); ++mode) modes[mode] += other.modes[mode] * weight;
}

Forecast forecast(const std::string& path, uint64_t sample_bytes,
                  const ProgressCallback& progress) {
  HostTree tree(path, progress);
  const HostTree::Totals& totals = tree.totals();
  const uint64_t window_pages = codecs::Compressor::write_window_bytes() / kPageBytes;
  const uint64_t all_windows = divide_up(totals.pages, window_pages);
  const uint64_t windows =
      std::min(all_windows, std::max<uint64_t>(1, sample_bytes / kPageBytes / window_pages));

  Strata strata = compress_windows(tree, window_pages, windows, progress);
  Forecast result = {.sampled_bytes = static_cast<uint64_t>(logical_bytes_of(strata)),
                     .sampled = windows < all_windows};
  if (result.sampled) {
    Strata scattered = sample_pages(tree, progress);
    infer_modes(scattered, strata);
    strata = std::move(scattered);
  }
  const double weight = static_cast<double>(totals.data_bytes) / logical_bytes_of(strata);
  for (const auto& [stratum, row] : strata) result.kinds[stratum.kind].add(row, weight);
  if (const uint64_t holes = totals.logical_bytes - totals.data_bytes) {
    result.kinds[kZeros.kind].logical_bytes += static_cast<double>(holes);
  }

  result.files = totals.files;
  result.unreadable = totals.unreadable;
  result.logical_bytes = totals.logical_bytes;
  result.metadata_bytes = metadata_bytes_for(totals);
  const auto metadata = static_cast<double>(result.metadata_bytes);
  result.total = {0, metadata, metadata};
  result.total.modes.fill(metadata);
  for (const auto& [kind, row] : result.kinds) result.total.add(row);
  return result;
}

}  // namespace dictfs::fs::report
