// Dictionaries show their worth only on whole windows, and a few windows say little about a varied
// tree. So a large tree is sampled twice: many single pages tell how much there is of each stratum
// and what plain zstd makes of it, and the windows tell how each mode does against plain zstd
// there.
#include "fs/report/forecast.h"

#include <algorithm>
#include <random>

#include "fs/report/dry_run.h"
#include "fs/report/host_tree.h"
#include "store/common/ids.h"
#include "store/common/options.h"
#include "store/data/record.h"

namespace dictfs::fs::report {
namespace {

constexpr uint64_t kScatteredPages = 8192;
// Max mode is far slower, so it gets only one in so many runs, and of familiar windows too.
constexpr uint64_t kMaxModeStride = 3;
constexpr uint64_t kMaxModeWholePages = 512;  // A tree that is no larger goes through it whole.
// Of stored bytes, for a measurement to stand for other pages.
constexpr double kEnoughBytes = 64 * kKiB;

// What LMDB's file grows by, with its partly filled pages.
constexpr uint64_t kEmptyStoreBytes = 40 * kKiB;
constexpr uint64_t kBytesPerEntry = 160;
constexpr uint64_t kBytesPerFile = 30;
constexpr uint64_t kBytesPerRun = 200;
constexpr uint64_t kBytesPerPage = 3;
// The least that the journal, the metadata log and the parity of a segment take.
constexpr uint64_t kLeastOtherBytes = 200 * kKiB;
constexpr double kParityShare = 0.013;

// Pages that a mode can be expected to treat alike.
struct Stratum {
  std::string_view type;
  int quarter = 0;  // Of its size that plain zstd leaves: 0 to 3, or kIncompressible.

  auto operator<=>(const Stratum&) const = default;
};
using Column = double ForecastRow::*;
using Strata = std::map<Stratum, ForecastRow>;
constexpr int kIncompressible = 4;
constexpr Stratum kZeros = {"zeros", -1};

struct SortedPage {
  Stratum stratum;
  ForecastRow sizes;
};

struct SortedWindow {
  std::vector<codecs::PageRun> runs;
  std::vector<std::vector<SortedPage>> pages;  // Of each run, with their plain sizes.
  double zero_bytes = 0;

  void add_to(Strata& strata) const {
    if (zero_bytes > 0) strata[kZeros].logical_bytes += zero_bytes;
    for (const auto& run : pages) {
      for (const SortedPage& page : run) strata[page.stratum].add(page.sizes);
    }
  }
};

SortedPage sort_page(codecs::DataType type, size_t page_bytes, ByteView content) {
  const size_t lz4 = plain_record_bytes(codecs::MethodId::lz4, content);
  const size_t zstd = plain_record_bytes(codecs::MethodId::zstd, content);
  const auto quarter =
      static_cast<int>(std::min<size_t>(kIncompressible, 4 * zstd / content.size()));
  return {{name_of(type), quarter},
          {static_cast<double>(page_bytes), static_cast<double>(lz4), static_cast<double>(zstd)}};
}

// The result points into `excerpts`.
SortedWindow sort_pages(const std::vector<Excerpt>& excerpts) {
  SortedWindow window;
  for (const Excerpt& excerpt : excerpts) {
    for (size_t at = 0; at < excerpt.bytes.size(); at += kPageBytes) {
      const ByteView page(&excerpt.bytes[at], std::min(kPageBytes, excerpt.bytes.size() - at));
      const ByteView content = store::without_trailing_zeros(page);
      if (content.empty()) {
        window.zero_bytes += static_cast<double>(page.size());
        continue;
      }
      codecs::append_page(window.runs,
                          {content, excerpt.file, excerpt.first_page + at / kPageBytes},
                          {.type = excerpt.type});
      window.pages.resize(window.runs.size());
      window.pages.back().push_back(sort_page(excerpt.type, page.size(), content));
    }
  }
  return window;
}

struct Measurements {
  Strata all;
  Strata with_max;  // The pages that went through max mode too.
};

// Whether max mode has been measured on pages like most of those in `window`.
bool is_familiar(const SortedWindow& window, const Strata& with_max) {
  Strata strata;
  window.add_to(strata);
  double all_bytes = 0;
  double strange_bytes = 0;
  for (const auto& [stratum, row] : strata) {
    all_bytes += row.standard;
    const auto known = with_max.find(stratum);
    if (known == with_max.end() || known->second.standard < kEnoughBytes) {
      strange_bytes += row.standard;
    }
  }
  return strange_bytes <= all_bytes / 4;
}

// Compresses `count` windows, spread evenly over the tree.
Measurements compress_windows(HostTree& tree, uint64_t window_pages, uint64_t count,
                              const ProgressCallback& progress) {
  store::WorkerPool workers(store::StoreOptions::default_threads());
  DryRun fast(codecs::Mode::fast, workers);
  DryRun standard(codecs::Mode::standard, workers);
  DryRun max(codecs::Mode::max, workers);
  const uint64_t spacing =
      std::max(window_pages, tree.totals().pages / std::max<uint64_t>(count, 1));
  const size_t max_stride = tree.totals().pages > kMaxModeWholePages ? kMaxModeStride : 1;
  const uint64_t window_bytes = window_pages * kPageBytes;
  const uint64_t total_bytes = std::min(count * window_bytes, tree.totals().data_bytes);
  Measurements measured;
  for (uint64_t i = 0; i < count; ++i) {
    const auto report = [&] { progress({"compressing", total_bytes * i / count, total_bytes}); };
    report();
    const auto excerpts = tree.read(i * spacing + (spacing - window_pages) / 2, window_pages);
    SortedWindow window = sort_pages(excerpts);
    const auto measure = [&](DryRun& run, size_t stride, Column column) {
      const auto sizes = run.write(window.runs, stride, report);
      for (size_t index = 0; index < sizes.size(); ++index) {
        for (size_t place = 0; place < sizes[index].size(); ++place) {
          SortedPage& page = window.pages[index][place];
          page.sizes.*column = sizes[index][place];
          if (column == &ForecastRow::max) measured.with_max[page.stratum].add(page.sizes);
        }
      }
    };
    measure(fast, 1, &ForecastRow::fast);
    measure(standard, 1, &ForecastRow::standard);
    if (i % kMaxModeStride == 0 || !is_familiar(window, measured.with_max)) {
      measure(max, max_stride, &ForecastRow::max);
    }
    window.add_to(measured.all);
  }
  return measured;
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
    sort_pages(tree.read(start + random() % ((i + 1) * pages / count - start), 1)).add_to(strata);
  }
  return strata;
}

double logical_bytes_of(const Strata& strata) {
  double total = 0;
  for (const auto& [stratum, row] : strata) total += row.logical_bytes;
  return total;
}

// How `column` compares with `basis` in the measured pages that are most like `wanted`, taking in
// less similar ones until there are enough to trust.
double factor_for(const Stratum& wanted, const Strata& measured, Column column, Column basis) {
  const auto distance = [&](const Stratum& other) {
    if (other.quarter == wanted.quarter) return other.type == wanted.type ? 0 : 1;
    return other.quarter == kIncompressible || wanted.quarter == kIncompressible ? 3 : 2;
  };
  ForecastRow model;
  for (int reach = 0; reach < 3; ++reach) {
    for (const auto& [stratum, row] : measured) {
      if (distance(stratum) == reach) model.add(row);
    }
    if (model.*basis >= kEnoughBytes) return model.*column / model.*basis;
  }
  return 1;
}

void infer(Strata& strata, const Strata& measured, Column column, Column basis) {
  for (auto& [stratum, row] : strata) {
    row.*column = row.*basis * factor_for(stratum, measured, column, basis);
  }
}

uint64_t metadata_bytes_for(const HostTree::Totals& totals) {
  return kEmptyStoreBytes + kLeastOtherBytes + totals.entries * kBytesPerEntry +
         totals.name_bytes * 3 / 2 + totals.files * kBytesPerFile +
         divide_up(totals.pages, store::kRunSlots) * kBytesPerRun + totals.pages * kBytesPerPage;
}

}  // namespace

void ForecastRow::add(const ForecastRow& other, double weight) {
  logical_bytes += other.logical_bytes * weight;
  plain_lz4 += other.plain_lz4 * weight;
  plain_zstd += other.plain_zstd * weight;
  fast += other.fast * weight;
  standard += other.standard * weight;
  max += other.max * weight;
}

Forecast forecast(const std::string& path, uint64_t sample_bytes,
                  const ProgressCallback& progress) {
  HostTree tree(path, progress);
  const HostTree::Totals& totals = tree.totals();
  const uint64_t window_pages = codecs::Compressor::write_window_bytes() / kPageBytes;
  const uint64_t all_windows = divide_up(totals.pages, window_pages);
  const uint64_t windows =
      std::min(all_windows, std::max<uint64_t>(1, sample_bytes / kPageBytes / window_pages));

  const Measurements measured = compress_windows(tree, window_pages, windows, progress);
  Strata strata = measured.all;
  Forecast result = {.sampled_bytes = static_cast<uint64_t>(logical_bytes_of(strata)),
                     .sampled = windows < all_windows};
  if (result.sampled) {
    strata = sample_pages(tree, progress);
    infer(strata, measured.all, &ForecastRow::fast, &ForecastRow::plain_lz4);
    infer(strata, measured.all, &ForecastRow::standard, &ForecastRow::plain_zstd);
  }
  if (totals.pages > kMaxModeWholePages) {
    infer(strata, measured.with_max, &ForecastRow::max, &ForecastRow::standard);
  }
  const double weight = static_cast<double>(totals.data_bytes) / logical_bytes_of(strata);
  for (const auto& [stratum, row] : strata) result.types[stratum.type].add(row, weight);
  if (const uint64_t holes = totals.logical_bytes - totals.data_bytes) {
    result.types[kZeros.type].logical_bytes += static_cast<double>(holes);
  }

  result.files = totals.files;
  result.unreadable = totals.unreadable;
  result.logical_bytes = totals.logical_bytes;
  double data_bytes = 0;
  for (const auto& [type, row] : result.types) data_bytes += row.standard;
  result.metadata_bytes =
      metadata_bytes_for(totals) + static_cast<uint64_t>(data_bytes * kParityShare);
  const auto metadata = static_cast<double>(result.metadata_bytes);
  result.total = {0, metadata, metadata, metadata, metadata, metadata};
  for (const auto& [type, row] : result.types) result.total.add(row);
  return result;
}

}  // namespace dictfs::fs::report
