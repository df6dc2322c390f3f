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

namespace dictfs::codecs {
namespace {

constexpr const char* kUsage = R"(usage: selector_benchmark PATH [OPTION...]
  mode=fast|default|max  methods=A+B  dictionaries=KIND+KIND|none
  window=SIZE  bytes planned at once; 4K imitates a sync after every page
  limit=SIZE   stop after this much input
  audit=N      compare every Nth page with trying all candidates on the whole page
)";

// What a store spends beside payloads.
constexpr size_t kBytesPerPage = 12;
constexpr size_t kBytesPerDictionaryUse = 1;
constexpr size_t kBytesPerChange = 3;
constexpr size_t kBytesPerFile = 170;
constexpr size_t kGroupBytes = 64 * kPageBytes;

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
      : settings_(settings), rules_(settings.options), compressor_(settings.options) {
    for (DictionaryPtr& dictionary : make_built_in_dictionaries()) {
      compressor_.add_candidate(std::move(dictionary));
    }
  }

  bool is_full() const { return file_bytes_ >= settings_.limit_bytes; }

  void add_file(const std::filesystem::path& path) {
    std::ifstream input(path, std::ios::binary);
    PageGroup group{++file_count_, 0, {settings_.mode}};
    while (input && !is_full()) {
      Bytes& chunk = chunks_.emplace_back(std::min(kGroupBytes, settings_.window_bytes));
      input.read(reinterpret_cast<char*>(chunk.data()), static_cast<std::streamsize>(chunk.size()));
      chunk.resize(input.gcount());
      chunk.shrink_to_fit();
      if (group.first_page == 0) {
        group.policy.type = guess_type(guess_type_from_name(path.filename().native()), chunk);
      }
      add_chunk(chunk, group);
      group.first_page += chunk.size() / kPageBytes;
    }
  }

  void flush() {
    std::shared_ptr<const WindowPlan> plan;
    timed(plan_seconds_, [&] { plan = compressor_.plan(window_); });
    std::vector<EncodedGroup> encoded;
    timed(encode_seconds_, [&] {
      for (size_t i = 0; i < window_.size(); ++i) {
        encoded.push_back(compressor_.encode(*plan, window_, i));
      }
    });
    for (size_t i = 0; i < window_.size(); ++i) store(window_[i], encoded[i]);
    timed(yardstick_seconds_, [&] { run_yardstick(); });
    window_.clear();
    chunks_.clear();
    window_bytes_ = 0;
  }

  void report() const {
    const auto speed = [&](double seconds) { return ratio(file_bytes_, 1'000'000) / seconds; };
    const double seconds = plan_seconds_ + encode_seconds_;
    fmt::print("ratio {:.3f} at {:.0f} MB/s ({:.0f}% planning); ",
               ratio(file_bytes_, stored_bytes_ + file_count_ * kBytesPerFile), speed(seconds),
               100 * plan_seconds_ / seconds);
    fmt::print("zstd 3 on 128 KiB chunks, payload only: {:.3f} at {:.0f} MB/s; time {:.2f}x\n",
               ratio(file_bytes_, yardstick_bytes_), speed(yardstick_seconds_),
               seconds / yardstick_seconds_);
    fmt::print("  {} in {} files; {} dictionaries take {}\n", format_size(file_bytes_), file_count_,
               dictionary_count_, format_size(dictionary_bytes_));
    for (const auto& [name, pages] : pages_by_choice_) fmt::print("  {:8} {}\n", pages, name);
    if (settings_.audit_step == 0) return;
    fmt::print("  selector / best of the mode's candidates {:.4f}, / best of all methods {:.4f}\n",
               ratio(audited_bytes_, best_listed_bytes_), ratio(audited_bytes_, best_bytes_));
  }

 private:
  void add_chunk(ByteView chunk, PageGroup group) {
    for (size_t start = 0; start < chunk.size(); start += kPageBytes) {
      ByteView page = chunk.subspan(start, std::min(kPageBytes, chunk.size() - start));
      while (!page.empty() && page.back() == 0) page = page.first(page.size() - 1);
      if (!page.empty()) group.pages.push_back(page);
    }
    if (!group.pages.empty()) window_.push_back(std::move(group));
    file_bytes_ += chunk.size();
    window_bytes_ += chunk.size();
    if (window_bytes_ >= settings_.window_bytes) flush();
  }

  void store(const PageGroup& group, const EncodedGroup& encoded) {
    ByteView payloads = encoded.payloads;
    const EncodedPage* previous = &encoded.pages.front();
    for (size_t i = 0; i < group.pages.size(); ++i) {
      const EncodedPage& page = encoded.pages[i];
      const Method* method = find_method(page.method);
      Bytes decoded(group.pages[i].size());
      method->decode(payloads.first(page.payload_bytes), page.dictionary.get(), decoded);
      DICTFS_ASSERT(std::ranges::equal(decoded, group.pages[i]));
      payloads = payloads.subspan(page.payload_bytes);

      stored_bytes_ += page.payload_bytes + kBytesPerPage;
      if (page.method != previous->method || page.dictionary != previous->dictionary) {
        stored_bytes_ += kBytesPerChange;
      }
      previous = &page;
      std::string name(method->name);
      if (page.dictionary) {
        stored_bytes_ += kBytesPerDictionaryUse;
        store_dictionary(*page.dictionary);
        name += fmt::format(" with {}", name_of(page.dictionary->kind()));
      }
      ++pages_by_choice_[name];
      if (settings_.audit_step != 0 && ++page_count_ % settings_.audit_step == 0) {
        audit(group, i, page.payload_bytes);
      }
    }
  }

  void store_dictionary(const Dictionary& dictionary) {
    if (dictionary.id() != DictionaryId::none) return;
    dictionary.set_id(static_cast<DictionaryId>(++dictionary_count_));
    for (const DictionaryPtr& part : dictionary.parts()) store_dictionary(*part);
    const size_t cost = storage_cost(dictionary.parts().empty() ? dictionary.pack().size() : 0);
    dictionary_bytes_ += cost;
    stored_bytes_ += cost;
  }

  void audit(const PageGroup& group, size_t index, size_t chosen_bytes) {
    const ByteView page = group.pages[index];
    const Methods listed =
        rules_.methods_for(classify_page(page, group.policy.type), group.policy.mode);
    size_t best = chosen_bytes;
    size_t best_listed = chosen_bytes;
    for (const Trial& trial : compressor_.explain(page, group.policy, group.first_page + index)) {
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
  Compressor compressor_;
  std::unique_ptr<ZSTD_CCtx, size_t (*)(ZSTD_CCtx*)> context_{ZSTD_createCCtx(), ZSTD_freeCCtx};
  Bytes scratch_ = Bytes(kGroupBytes);
  std::deque<Bytes> chunks_;
  std::vector<PageGroup> window_;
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
  double plan_seconds_ = 0;
  double encode_seconds_ = 0;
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
