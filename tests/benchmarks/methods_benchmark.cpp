// Ratio and speed of each method without a dictionary, and how often each gives the shortest page.
//   methods_benchmark [--benchmark_filter=REGEX ...] [DATA_FOLDER]
// Each sub-folder of DATA_FOLDER is one kind of data. Generated sparse data is always measured.
#include <benchmark/benchmark.h>
#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <filesystem>
#include <fstream>
#include <map>
#include <random>
#include <string>

#include "base/error.h"
#include "codecs/method.h"
#include "codecs/methods/bitsplit_transform.h"
#include "codecs/page_statistics.h"
#include "codecs/vector/kernels.h"
#include "tests/support/sample_data.h"

namespace dictfs::codecs {
namespace {

// Enough that a processor cannot learn their branches.
constexpr size_t kSamplePages = 2048;

struct DataKind {
  std::string name;
  std::vector<Bytes> pages;
};

std::vector<std::filesystem::path> sorted_files(const std::filesystem::path& folder) {
  std::vector<std::filesystem::path> files;
  for (const auto& entry : std::filesystem::recursive_directory_iterator(folder)) {
    if (entry.is_regular_file() && !entry.is_symlink()) files.push_back(entry.path());
  }
  std::ranges::sort(files);
  return files;
}

// Every page is equally likely to be in the sample, except pages of zeros, which are never stored.
std::vector<Bytes> sample_folder(const std::filesystem::path& folder) {
  std::vector<Bytes> pages;
  std::mt19937_64 engine(kSamplePages);
  std::string buffer(kPageBytes, '\0');
  size_t seen = 0;
  for (const std::filesystem::path& path : sorted_files(folder)) {
    std::ifstream file(path, std::ios::binary);
    if (!file) throw Error::io(errno, "cannot read " + path.string());
    while (file.read(buffer.data(), kPageBytes).gcount() > 0) {
      const ByteView page = as_bytes(buffer).first(static_cast<size_t>(file.gcount()));
      if (count_bytes(page)[0] == page.size()) continue;
      if (++seen <= kSamplePages) {
        pages.push_back(copy_of(page));
      } else if (const size_t slot = engine() % seen; slot < kSamplePages) {
        pages[slot] = copy_of(page);
      }
    }
  }
  return pages;
}

template <typename MakePage>
DataKind generate_kind(const std::string& name, MakePage make_page) {
  DataKind kind{name};
  for (uint64_t seed = 0; seed < kSamplePages; ++seed) kind.pages.push_back(make_page(seed));
  return kind;
}

std::vector<DataKind> load_kinds(const char* data_folder) {
  std::vector<DataKind> kinds;
  if (data_folder != nullptr) {
    for (const auto& entry : std::filesystem::directory_iterator(data_folder)) {
      if (entry.is_directory()) kinds.push_back({entry.path().filename(), sample_folder(entry)});
    }
    std::erase_if(kinds, [](const DataKind& kind) { return kind.pages.empty(); });
    if (kinds.empty()) {
      throw Error::refused(
          ENOENT, fmt::format("{} has no sub-folder with data; give it one for each kind of data",
                              data_folder));
    }
    std::ranges::sort(kinds, {}, &DataKind::name);
  }
  kinds.push_back(generate_kind(
      "sparse_counters", [](uint64_t seed) { return samples::sparse_numbers(kPageBytes, seed); }));
  kinds.push_back(generate_kind("sparse_bytes", [](uint64_t seed) {
    return samples::sparse_bytes(kPageBytes, seed, 30, UINT8_MAX);
  }));
  kinds.push_back(generate_kind("sparse_7bit", [](uint64_t seed) {
    return samples::sparse_bytes(kPageBytes, seed, 30, INT8_MAX);
  }));
  return kinds;
}

// Nothing where a store would keep the page raw instead.
std::optional<ByteView> shrink(const Method& method, ByteView page) {
  static std::array<uint8_t, kPageBytes> payload;
  const size_t room = method.id == MethodId::raw ? page.size() : page.size() - 1;
  const std::optional<size_t> size = method.encode(page, {}, MutableBytes(payload).first(room));
  return size ? std::optional(ByteView(payload).first(*size)) : std::nullopt;
}

size_t stored_bytes(const Method& method, ByteView page) {
  return shrink(method, page).value_or(page).size();
}

double quotient(size_t dividend, size_t divisor) {
  return static_cast<double>(dividend) / static_cast<double>(divisor);
}

void measure_encoding(benchmark::State& state, const DataKind* kind, const Method* method,
                      const Kernels* kernels) {
  const KernelsOverride use(*kernels);
  size_t page_bytes = 0;
  size_t payload_bytes = 0;
  while (state.KeepRunning()) {
    for (const Bytes& page : kind->pages) {
      page_bytes += page.size();
      payload_bytes += stored_bytes(*method, page);
    }
  }
  state.SetBytesProcessed(static_cast<int64_t>(page_bytes));
  state.counters["ratio"] = quotient(page_bytes, payload_bytes);
}

// Decodes only the pages that the method shrinks.
void measure_decoding(benchmark::State& state, const DataKind* kind, const Method* method,
                      const Kernels* kernels) {
  const KernelsOverride use(*kernels);
  alignas(kRecordBytes) std::array<uint8_t, kPageBytes> out{};
  std::vector<std::pair<Bytes, MutableBytes>> jobs;
  size_t page_bytes = 0;
  for (const Bytes& page : kind->pages) {
    const std::optional<ByteView> payload = shrink(*method, page);
    if (!payload) continue;
    const MutableBytes decoded = MutableBytes(out).first(page.size());
    method->decode(*payload, nullptr, decoded);
    DICTFS_ASSERT(std::ranges::equal(decoded, page));
    jobs.emplace_back(copy_of(*payload), decoded);
    page_bytes += page.size();
  }
  while (state.KeepRunning()) {
    for (const auto& [payload, page] : jobs) method->decode(payload, nullptr, page);
    benchmark::ClobberMemory();
  }
  state.SetBytesProcessed(static_cast<int64_t>(page_bytes) * state.iterations());
  state.counters["pages_shrunk"] = static_cast<double>(jobs.size());
}

// A tie goes to the lower method number. `gain_percent` is what the shortest of all saves over the
// shortest of raw, fill, lz4 and zstd.
void count_wins(benchmark::State& state, const DataKind* kind) {
  std::map<std::string_view, size_t> wins;
  size_t best_total = 0;
  size_t basic_total = 0;
  while (state.KeepRunning()) {
    for (const Bytes& page : kind->pages) {
      std::string_view winner;
      size_t best_bytes = SIZE_MAX;
      for (const Method* method : all_methods()) {
        if (const size_t size = stored_bytes(*method, page); size < best_bytes) {
          winner = method->name;
          best_bytes = size;
        }
        if (method->id == MethodId::zstd) basic_total += best_bytes;
      }
      ++wins[winner];
      best_total += best_bytes;
    }
  }
  for (const auto& [name, count] : wins) {
    state.counters[std::string(name)] = static_cast<double>(count);
  }
  state.counters["gain_percent"] = 100 * (1 - quotient(best_total, basic_total));
}

// Forces the rounds that the bitsplit method would refuse, as none of them shrinks its input.
void repeat_bitsplit_on_random_data(benchmark::State& state, MethodId inner_coder) {
  while (state.KeepRunning()) {
    Bytes data = samples::random(kPageBytes, 1);
    for (int round = 1; round <= 6; ++round) {
      const Bytes transformed = bitsplit::transform(data);
      data.resize(2 * transformed.size());
      data.resize(find_method(inner_coder)->encode(transformed, {}, data).value_or(0));
      state.counters[fmt::format("bytes_after_{}", round)] = static_cast<double>(data.size());
    }
  }
}

template <typename Statistic>
void register_statistic(const std::string& name, const DataKind& kind, Statistic statistic) {
  benchmark::RegisterBenchmark(
      fmt::format("statistics/{}/{}", kind.name, name).c_str(), [&kind, statistic](auto& state) {
        for (size_t i = 0; state.KeepRunning(); i = (i + 1) % kind.pages.size()) {
          benchmark::DoNotOptimize(statistic(kind.pages[i]));
        }
      });
}

void register_kind(const DataKind& kind) {
  for (const Method* method : all_methods()) {
    const bool has_kernels = method->id == MethodId::mask || method->id == MethodId::records ||
                             method->id == MethodId::bitsplit;
    for (const Kernels* kernels : has_kernels ? supported_kernels() : supported_kernels().last(1)) {
      std::string name = fmt::format("{}/{}", kind.name, method->name);
      if (has_kernels) name += fmt::format("/{}", kernels->name);
      benchmark::RegisterBenchmark(("encode/" + name).c_str(), measure_encoding, &kind, method,
                                   kernels);
      benchmark::RegisterBenchmark(("decode/" + name).c_str(), measure_decoding, &kind, method,
                                   kernels);
    }
  }
  benchmark::RegisterBenchmark(("wins/" + kind.name).c_str(), count_wins, &kind)->Iterations(1);
  register_statistic("survey", kind, survey_page);
  register_statistic("entropy", kind,
                     [](ByteView page) { return entropy_bytes(count_bytes(page)); });
  register_statistic("records_size", kind, [](ByteView page) {
    return records_payload_bytes(page, survey_page(page), count_bytes(page));
  });
}

BENCHMARK_CAPTURE(repeat_bitsplit_on_random_data, lzw, MethodId::lzw)->Iterations(1);
BENCHMARK_CAPTURE(repeat_bitsplit_on_random_data, rle, MethodId::rle)->Iterations(1);

}  // namespace
}  // namespace dictfs::codecs

int main(int argc, char** argv) try {
  benchmark::Initialize(&argc, argv);
  if (argc > 2 || (argc == 2 && argv[1][0] == '-')) {
    fmt::print(stderr, "usage: methods_benchmark [--benchmark_OPTION=VALUE ...] [DATA_FOLDER]\n");
    return 2;
  }
  const auto kinds = dictfs::codecs::load_kinds(argc == 2 ? argv[1] : nullptr);
  for (const auto& kind : kinds) dictfs::codecs::register_kind(kind);
  benchmark::RunSpecifiedBenchmarks();
  benchmark::Shutdown();
  return 0;
} catch (const std::exception& error) {
  fmt::print(stderr, "methods_benchmark: {}\n", error.what());
  return 1;
}
