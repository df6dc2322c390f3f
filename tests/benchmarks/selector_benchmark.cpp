// Feeds a folder through the Compressor in windows, as a store does, and reports the size that the
// store would have and the processor time taken. Every page is decoded and compared.
#include <fmt/core.h>
#include <zstd.h>

#include <algorithm>
#include <ctime>
#include <deque>
#include <filesystem>
#include <fstream>
#include <map>
#include <set>
#include <string>

#include "base/error.h"
#include "base/text.h"
#include "codecs/compressor.h"
#include "codecs/selection/search_space.h"
#include "tests/codecs/memory_store.h"

namespace dictfs::codecs {
namespace {

constexpr const char* kUsage = R"(usage: selector_benchmark PATH [OPTION...]
  mode=fast|default|max|archive  methods=A+B  dictionaries=KIND+KIND|none
  window=SIZE  bytes planned at once; 4K imitates a sync after every page
  limit=SIZE   stop after this much input
  audit=N      compare every Nth page that is stored alone with trying all candidates on it
)";

// What a store spends beside payloads.
constexpr size_t kBytesPerRecord = 9;
constexpr size_t kBytesPerPage = 3;
constexpr size_t kBytesPerBaseQuad = 10;
constexpr size_t kBytesPerFile = 130;
constexpr size_t kChunkBytes = 64 * kPageBytes;

struct Settings {
  CompressorOptions options;
  Mode mode = Mode::standard;
  size_t window_bytes = 0;
  size_t limit_bytes = SIZE_MAX;
  size_t audit_step = 0;
};

template <typename Value>
Value required(std::optional<Value> value, std::string_view word) {
  if (!value) throw Error::refused(EINVAL, fmt::format("cannot use \"{}\"\n{}", word, kUsage));
  return *value;
}

void apply_option(std::string_view option, Settings& settings) {
  const std::string_view name = option.substr(0, option.find('='));
  const std::string_view value = option.substr(std::min(name.size() + 1, option.size()));
  if (name == "mode") {
    settings.mode = required(parse_mode(value), option);
  } else if (name == "methods") {
    auto& methods = settings.options.methods.emplace();
    for (const std::string_view word : split(value, '+')) {
      const Method* method = find_method(word);
      methods.push_back(required(method ? std::optional(method->id) : std::nullopt, word));
    }
  } else if (name == "dictionaries") {
    auto& kinds = settings.options.dictionary_kinds.emplace();
    for (const std::string_view word : split(value, '+')) {
      if (word != "none") kinds.push_back(required(parse_dictionary_kind(word), word));
    }
  } else {
    const std::map<std::string_view, size_t*> sizes = {{"window", &settings.window_bytes},
                                                       {"limit", &settings.limit_bytes},
                                                       {"audit", &settings.audit_step}};
    const size_t size = required(sizes.contains(name) ? parse_size(value) : std::nullopt, option);
    *sizes.at(name) = size;
  }
}

// Adds the thread's processor time in `work` to `seconds`.
template <typename Work>
void timed(double& seconds, Work work) {
  const auto now = [] {
    timespec time{};
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return static_cast<double>(time.tv_sec) + static_cast<double>(time.tv_nsec) / 1e9;
  };
  const double start = now();
  work();
  seconds += now() - start;
}

double ratio(size_t numerator, size_t denominator) {
  return static_cast<double>(numerator) / static_cast<double>(std::max<size_t>(denominator, 1));
}

class Simulation {
 public:
  explicit Simulation(const Settings& settings)
      : settings_(settings), rules_(settings.options), store_(settings.options) {
    for (DictionaryPtr& dictionary : make_built_in_dictionaries()) {
      store_.compressor.add_candidate(std::move(dictionary));
    }
  }

  bool is_full() const { return file_bytes_ >= settings_.limit_bytes; }

  void add_file(const std::filesystem::path& path) {
    std::ifstream input(path, std::ios::binary);
    MemoryStore::Page next{{.file = ++file_count_}, {settings_.mode}};
    while (input && !is_full()) {
      Bytes& chunk = chunks_.emplace_back(std::min(kChunkBytes, settings_.window_bytes));
      input.read(reinterpret_cast<char*>(chunk.data()), static_cast<std::streamsize>(chunk.size()));
      chunk.resize(input.gcount());
      chunk.shrink_to_fit();
      if (next.input.index == 0) {
        next.policy.type = guess_type(guess_type_from_name(path.filename().native()), chunk);
      }
      add_chunk(chunk, next);
    }
  }

  void flush() {
    MemoryStore::Stored stored;
    timed(seconds_, [&] { stored = store_.write(window_); });
    DICTFS_ASSERT(store_.decodes(stored));
    for (size_t i = 0; i < stored.runs.size(); ++i) count(stored.runs[i], stored.encoded[i]);
    stored_bytes_ += stored.shared_pages * kBytesPerPage;
    pages_by_choice_["shared with an exact copy"] += stored.shared_pages;
    timed(yardstick_seconds_, [&] { run_yardstick(); });
    window_.clear();
    chunks_.clear();
    window_bytes_ = 0;
  }

  void report() const {
    const auto speed = [&](double seconds) { return ratio(file_bytes_, 1'000'000) / seconds; };
    fmt::print("ratio {:.3f} at {:.0f} MB/s; ",
               ratio(file_bytes_, stored_bytes_ + file_count_ * kBytesPerFile), speed(seconds_));
    fmt::print("zstd 3 on 128 KiB chunks, payload only: {:.3f} at {:.0f} MB/s; time {:.2f}x\n",
               ratio(file_bytes_, yardstick_bytes_), speed(yardstick_seconds_),
               seconds_ / yardstick_seconds_);
    fmt::print("  {} in {} files; {} dictionaries take {}\n", format_size(file_bytes_), file_count_,
               dictionary_count_, format_size(dictionary_bytes_));
    for (const auto& [name, pages] : pages_by_choice_) fmt::print("  {:8} {}\n", pages, name);
    if (settings_.audit_step == 0) return;
    fmt::print("  selector / best of the mode's candidates {:.4f}, / best of all methods {:.4f}\n",
               ratio(audited_bytes_, best_listed_bytes_), ratio(audited_bytes_, best_bytes_));
  }

 private:
  void add_chunk(ByteView chunk, MemoryStore::Page& next) {
    for (size_t start = 0; start < chunk.size(); start += kPageBytes, ++next.input.index) {
      next.input.bytes =
          trim_zeros(chunk.subspan(start, std::min(kPageBytes, chunk.size() - start)));
      if (!next.input.bytes.empty()) window_.push_back(next);
    }
    file_bytes_ += chunk.size();
    window_bytes_ += chunk.size();
    if (window_bytes_ >= settings_.window_bytes) flush();
  }

  void count(const PageRun& run, const EncodedRun& encoded) {
    size_t first = 0;
    for (const EncodedGroup& group : encoded.groups) {
      stored_bytes_ += group.payload_bytes + kBytesPerRecord + group.page_count * kBytesPerPage +
                       group.bases.size() * kBytesPerBaseQuad;
      std::string name(find_method(group.method)->name);
      if (group.dictionary) {
        store_dictionary(*group.dictionary);
        name += fmt::format(", {}", name_of(group.dictionary->kind()));
      }
      if (group.page_count > 1) name += ", adjacent";
      if (!group.bases.empty()) name += ", similar";
      pages_by_choice_[name] += group.page_count;
      const bool is_alone = group.page_count == 1 && group.bases.empty();
      if (is_alone && settings_.audit_step != 0 && ++page_count_ % settings_.audit_step == 0) {
        audit(run.pages[first], group.payload_bytes);
      }
      first += group.page_count;
    }
  }

  void store_dictionary(const Dictionary& dictionary) {
    if (dictionary.id() != DictionaryId::none) return;
    dictionary.set_id(static_cast<DictionaryId>(++dictionary_count_));
    for (const DictionaryPtr& part : dictionary.parts()) store_dictionary(*part);
    const size_t cost = storage_cost(dictionary.parts().empty() ? dictionary.pack().size() : 0);
    store_.compressor.set_stored_dictionaries(dictionary_count_);
    dictionary_bytes_ += cost;
    stored_bytes_ += cost;
  }

  void audit(const InputPage& input, size_t chosen_bytes) {
    const ByteView page = input.bytes;
    const Policy policy{settings_.mode, input.type};
    const Methods listed = rules_.methods_for(classify_page(page, policy.type), policy.mode);
    size_t best = chosen_bytes;
    size_t best_listed = chosen_bytes;
    for (const Trial& trial : store_.compressor.explain(page, policy, input.index)) {
      const size_t size = trial.payload_bytes.value_or(page.size());
      best = std::min(best, size);
      if (std::ranges::count(listed, trial.method, &Method::id) != 0) {
        best_listed = std::min(best_listed, size);
      }
    }
    audited_bytes_ += chosen_bytes;
    best_bytes_ += best;
    best_listed_bytes_ += best_listed;
  }

  // What a filesystem with 128 KiB units does, before it rounds each up to whole blocks.
  void run_yardstick() {
    constexpr size_t kUnitBytes = 128 * kKiB;
    for (const Bytes& chunk : chunks_) {
      for (size_t start = 0; start < chunk.size(); start += kUnitBytes) {
        yardstick_bytes_ +=
            ZSTD_compressCCtx(context_.get(), scratch_.data(), scratch_.size(), &chunk[start],
                              std::min(kUnitBytes, chunk.size() - start), 3);
      }
    }
  }

  const Settings settings_;
  const Rules rules_;
  MemoryStore store_;
  std::unique_ptr<ZSTD_CCtx, size_t (*)(ZSTD_CCtx*)> context_{ZSTD_createCCtx(), ZSTD_freeCCtx};
  Bytes scratch_ = Bytes(kChunkBytes);
  std::deque<Bytes> chunks_;
  std::vector<MemoryStore::Page> window_;
  size_t window_bytes_ = 0;

  size_t file_count_ = 0;
  size_t page_count_ = 0;
  size_t dictionary_count_ = 0;
  size_t file_bytes_ = 0;
  size_t stored_bytes_ = 0;
  size_t dictionary_bytes_ = 0;
  size_t yardstick_bytes_ = 0;
  size_t audited_bytes_ = 0;
  size_t best_listed_bytes_ = 0;
  size_t best_bytes_ = 0;
  double seconds_ = 0;
  double yardstick_seconds_ = 0;
  std::map<std::string, size_t> pages_by_choice_;
};

void run(std::span<char*> arguments) {
  if (arguments.empty()) throw Error::refused(EINVAL, kUsage);
  Settings settings;
  for (const char* option : arguments.subspan(1)) apply_option(option, settings);
  if (settings.window_bytes == 0) {
    settings.window_bytes = Compressor::recompress_window_bytes(settings.mode);
  }
  settings.window_bytes = divide_up(settings.window_bytes, kPageBytes) * kPageBytes;
  Simulation simulation(settings);
  if (std::filesystem::is_regular_file(arguments[0])) {
    simulation.add_file(arguments[0]);
  } else {
    const std::set<std::filesystem::directory_entry> entries(
        std::filesystem::recursive_directory_iterator(arguments[0]), {});
    for (const auto& entry : entries) {
      if (simulation.is_full()) break;
      if (!entry.is_symlink() && entry.is_regular_file()) simulation.add_file(entry.path());
    }
  }
  simulation.flush();
  simulation.report();
}

}  // namespace
}  // namespace dictfs::codecs

int main(int argc, char** argv) {
  try {
    dictfs::codecs::run(std::span(argv, argc).subspan(1));
    return 0;
  } catch (const std::exception& error) {
    fmt::print(stderr, "selector_benchmark: {}\n", error.what());
    return 1;
  }
}
