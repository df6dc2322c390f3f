#include "codecs/compressor.h"

#include <algorithm>
#include <array>
#include <atomic>
#include <cstring>
#include <map>
#include <set>

#include "base/error.h"
#include "codecs/learning/learner.h"
#include "codecs/learning/sub_blocks.h"
#include "codecs/selection/group_encoder.h"
#include "codecs/similar/base_search.h"

namespace dictfs::codecs {

struct WindowPlan {
  std::map<std::pair<PageClass, Mode>, SearchSpace> spaces;
  Candidates sub_blocks;
  std::vector<std::vector<PlannedPage>> runs;
};

namespace {

// A sub-block dictionary is judged on a stretch of pages that ends where a file does.
constexpr size_t kMinStretchPages = 48;
constexpr size_t kMaxStretchPages = 64;
// This many fit in a tenth of the default cache.
constexpr size_t kFewDictionaries = 24;

struct Partition {
  std::vector<SourcePage> pages;
  // Those that may be learned from, and their places in the plan.
  std::vector<SourcePage> learnable;
  std::vector<PlannedPage*> planned;
  size_t grouped_pages = 0;
};

using Partitions = std::map<SearchSpace*, Partition>;

// Such a page gains nothing from a group, and is quicker to read without one.
bool stays_alone(ByteView page, PageClass page_class) {
  return page_class.type == DataType::compressed ||
         std::memcmp(page.data(), page.data() + 1, page.size() - 1) == 0;
}

// The class that most of the bytes have.
PageClass class_of_group(std::span<const InputPage> pages, std::span<const PageClass> classes) {
  PageClass best;
  size_t best_bytes = 0;
  for (const PageClass page_class : classes) {
    size_t bytes = 0;
    for (size_t i = 0; i < pages.size(); ++i) {
      bytes += classes[i] == page_class ? pages[i].bytes.size() : 0;
    }
    if (bytes > best_bytes) std::tie(best, best_bytes) = std::pair(page_class, bytes);
  }
  return best;
}

size_t stretch_end(std::span<const SourcePage> pages, size_t start) {
  size_t end = std::min(start + kMinStretchPages, pages.size());
  const size_t limit = std::min(start + kMaxStretchPages, pages.size());
  while (end < limit && pages[end].file == pages[end - 1].file) ++end;
  return end;
}

}  // namespace

struct Compressor::Parts {
  explicit Parts(CompressorOptions options)
      : pool(options.max_dictionaries), rules(std::move(options)) {}

  Candidates usable_candidates(Mode mode) const {
    Candidates usable = pool.all();
    std::erase_if(usable,
                  [&](const auto& one) { return !rules.may_use(one->dictionary->kind(), mode); });
    return usable;
  }

  SearchSpace& space_for(PageClass page_class, Mode mode, WindowPlan& plan) const {
    const auto [entry, is_new] = plan.spaces.try_emplace({page_class, mode});
    if (is_new) entry->second = {page_class, mode, rules.methods_for(page_class, mode)};
    return entry->second;
  }

  void partition_run(const PageRun& run, WindowPlan& plan, Partitions& partitions) const {
    const std::span pages(run.pages);
    std::vector<PageClass> classes(pages.size());
    for (size_t i = 0; i < pages.size(); ++i) {
      DICTFS_ASSERT(!pages[i].bytes.empty() && pages[i].bytes.size() <= kPageBytes);
      if (run.mode != Mode::off) classes[i] = classify_page(pages[i].bytes, pages[i].type);
    }
    const auto is_alone = [&](size_t i) { return stays_alone(pages[i].bytes, classes[i]); };
    std::vector<PlannedPage>& planned = plan.runs.emplace_back(pages.size());
    const bool may_group = rules.may_group(run.mode);
    for (size_t first = 0, count = 0; first < pages.size(); first += count) {
      const size_t limit = may_group && !is_alone(first) ? run.joinable_from(first) : 1;
      for (count = 1; count < limit && !is_alone(first + count);) ++count;
      SearchSpace& space = space_for(
          class_of_group(pages.subspan(first, count), std::span(classes).subspan(first, count)),
          run.mode, plan);
      planned[first].group_pages = count;
      Partition& partition = partitions[&space];
      partition.grouped_pages += count > 1 ? count : 0;
      for (size_t i = first; i < first + count; ++i) {
        planned[i].space = &space;
        partition.pages.push_back({pages[i].bytes, pages[i].file, pages[i].index});
        // A near copy will hardly need a dictionary.
        if (!run.learn || pages[i].is_near_copy) continue;
        partition.learnable.push_back(partition.pages.back());
        partition.planned.push_back(&planned[i]);
      }
    }
  }

  void find_dictionaries(const Partition& partition, SearchSpace& space, WindowPlan& plan) {
    const bool loads_often = stored_dictionaries >= kFewDictionaries && space.mode < Mode::max;
    space.packing = loads_often ? Mode::off : space.mode;
    space.is_grouped = 2 * partition.grouped_pages > partition.pages.size();
    space.scheduler = &SchedulerScope::current();
    space.dictionaries = shortlist(usable_candidates(space.mode), partition.pages, space);
    for (size_t i = space.dictionaries.size(); i-- > 0;) pool.touch(space.dictionaries[i].get());
    if (rules.may_make(DictionaryKind::learned, space.mode)) {
      if (const CandidatePtr learned = learner.study(partition.learnable, space)) {
        space.dictionaries.insert(space.dictionaries.begin(), learned);
        pool.add(learned);
      }
    }
    // A group's first page does for the others what a sub-block would.
    if (space.is_grouped && rules.may_make(DictionaryKind::learned, space.mode)) return;
    SubBlockScout scout(rules, space);
    const std::span pages(partition.learnable);
    for (size_t start = 0, end = 0; start < pages.size(); start = end) {
      end = stretch_end(pages, start);
      const CandidatePtr& found = scout.scout(pages.subspan(start, end - start));
      if (!found) continue;
      if (plan.sub_blocks.empty() || plan.sub_blocks.back() != found) {
        plan.sub_blocks.push_back(found);
        pool.add(found);
      }
      for (size_t i = start; i < end; ++i) partition.planned[i]->sub_block = found.get();
    }
  }

  // Gives spare groups bases from the window, among the groups that will have none themselves.
  void search_bases(std::span<const PageRun> window, WindowPlan& plan) const {
    const auto is_searched = [&](const SearchSpace& space) {
      return space.has_method(MethodId::lzarith) && rules.may_have_bases(space.mode) &&
             space.page_class.type != DataType::compressed;
    };
    if (std::ranges::none_of(plan.spaces, [&](auto& entry) { return is_searched(entry.second); })) {
      return;
    }
    std::set<PageName> promised;
    size_t spare_pages = 0;
    for (const PageRun& run : window) {
      for (const InputPage& page : run.pages) {
        page.proposed.for_each_page([&](PageName base) { promised.insert(base); });
        spare_pages += page.is_spare ? 1 : 0;
      }
    }
    if (spare_pages == 0) return;
    const auto is_plain = [](const InputPage& page) {
      return page.fingerprint != nullptr && page.proposed.empty();
    };
    const auto is_free = [&](const InputPage& page) {
      return page.is_spare && page.may_have_bases && !promised.contains(page.name);
    };
    BaseSearch search(window.size() * kRunPages * kPageBytes);
    for (size_t index = 0; index < window.size(); ++index) {
      SchedulerScope::current().give_way();
      std::vector<PlannedPage>& run = plan.runs[index];
      for (size_t first = 0; first < run.size(); first += run[first].group_pages) {
        PlannedPage& planned = run[first];
        const auto group = std::span(window[index].pages).subspan(first, planned.group_pages);
        if (!is_searched(*planned.space) || !std::ranges::all_of(group, is_plain)) continue;
        const Match match = best_match(planned.space->dictionaries, Probes(group[0].bytes));
        search.study(group, match.candidate != nullptr ? &match.candidate->sketch : nullptr);
        // Machine code gains more from its filter, which bases rule out.
        if (std::ranges::all_of(group, is_free) && !planned.space->page_class.is_x86_code) {
          planned.bases = search.find();
        }
        if (planned.bases.empty()) search.offer();
      }
    }
  }

  CandidatePool pool;
  const Rules rules;
  Learner learner;
  std::atomic<size_t> stored_dictionaries = 0;
};

Compressor::Compressor(CompressorOptions options)
    : parts_(std::make_unique<Parts>(std::move(options))) {}

Compressor::~Compressor() = default;

size_t Compressor::write_window_bytes() {
  return 8 * kMiB;
}

size_t Compressor::recompress_window_bytes(Mode mode) {
  return mode >= Mode::max ? 32 * kMiB : write_window_bytes();
}

Compressor::Allowed Compressor::allowed(const CompressorOptions& options, Mode mode) {
  const Rules rules(options);
  return {rules.may_group(mode), rules.may_share(mode), rules.may_have_bases(mode)};
}

size_t Compressor::bytes_without_dictionary(ByteView pages, Mode mode) {
  const MethodId method = mode == Mode::fast      ? MethodId::lz4
                          : mode == Mode::archive ? MethodId::lzarith
                                                  : MethodId::zstd;
  const SearchSpace space{.mode = mode, .methods = {find_method(method)}};
  return space.trial_bytes({pages}, nullptr);
}

std::shared_ptr<const WindowPlan> Compressor::plan(std::span<const PageRun> window) {
  auto plan = std::make_shared<WindowPlan>();
  Partitions partitions;
  for (const PageRun& run : window) parts_->partition_run(run, *plan, partitions);
  for (auto& [key, space] : plan->spaces) {
    if (space.dictionary_method() != nullptr)
      parts_->find_dictionaries(partitions.at(&space), space, *plan);
  }
  parts_->search_bases(window, *plan);
  return plan;
}

EncodedRun Compressor::encode(const WindowPlan& plan, std::span<const PageRun> window, size_t index,
                              BaseReader read_base) {
  return GroupEncoder(parts_->rules, window[index], plan.runs[index], read_base).encode();
}

std::vector<Trial> Compressor::explain(ByteView page, const Policy& policy, uint64_t page_index) {
  std::vector<Trial> trials;
  if (page.empty()) return trials;
  const Candidates usable = parts_->usable_candidates(policy.mode);
  std::array<uint8_t, kPageBytes> payload;
  for (const Method* method : parts_->rules.permitted_methods()) {
    const auto attempt = [&](const DictionaryPtr& dictionary) {
      const EncodeSettings settings = {dictionary.get(),
                                       level_for(method, effort_of(policy.mode).level), page_index};
      trials.push_back({method->id, dictionary,
                        method->encode(page, settings, {payload.data(), page.size() - 1})});
    };
    attempt(nullptr);
    if (!method->takes_dictionary) continue;
    for (const CandidatePtr& candidate : usable) attempt(candidate->dictionary);
  }
  return trials;
}

void Compressor::add_candidate(DictionaryPtr dictionary) {
  parts_->pool.add(std::make_shared<const Candidate>(std::move(dictionary)));
}

void Compressor::remove_candidate(DictionaryId id) {
  parts_->pool.remove(id);
}

std::vector<DictionaryPtr> Compressor::candidates() const {
  std::vector<DictionaryPtr> dictionaries;
  for (const CandidatePtr& candidate : parts_->pool.all()) {
    dictionaries.push_back(candidate->dictionary);
  }
  return dictionaries;
}

void Compressor::set_stored_dictionaries(size_t count) {
  parts_->stored_dictionaries = count;
}

void Compressor::forget_samples() {
  parts_->learner.forget_samples();
  parts_->pool.remove_unnumbered_dynamic();
}

}  // namespace dictfs::codecs
