#include "codecs/compressor.h"

#include <algorithm>
#include <array>
#include <map>

#include "base/serial.h"
#include "codecs/learning/learner.h"
#include "codecs/learning/sub_blocks.h"
#include "codecs/selection/selector.h"

namespace dictfs::codecs {

struct WindowPlan {
  struct Page {
    const SearchSpace* space = nullptr;
    const Candidate* sub_block = nullptr;
  };

  std::map<std::pair<PageClass, Mode>, SearchSpace> spaces;
  Candidates sub_blocks;
  std::vector<std::vector<Page>> groups;
};

namespace {

// A sub-block dictionary is judged on a stretch of pages that ends where a group does.
constexpr size_t kMinStretchPages = 48;
constexpr size_t kMaxStretchPages = 64;

struct Partition {
  std::vector<SourcePage> pages;
  // Those that may be learned from, and their places in the plan.
  std::vector<SourcePage> learnable;
  std::vector<WindowPlan::Page*> planned;
};

SourcePage page_of(const PageGroup& group, size_t index) {
  DICTFS_ASSERT(!group.pages[index].empty() && group.pages[index].size() <= kPageBytes);
  return {group.pages[index], group.file, group.first_page + index};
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

  std::map<SearchSpace*, Partition> partition_window(std::span<const PageGroup> window,
                                                     WindowPlan& plan) const {
    std::map<SearchSpace*, Partition> partitions;
    plan.groups.reserve(window.size());
    for (const PageGroup& group : window) {
      const Policy& policy = group.policy;
      auto& planned = plan.groups.emplace_back(group.pages.size());
      for (size_t i = 0; i < group.pages.size(); ++i) {
        const SourcePage page = page_of(group, i);
        const PageClass page_class =
            policy.mode == Mode::off ? PageClass() : classify_page(page.bytes, policy.type);
        const auto [entry, is_new] = plan.spaces.try_emplace({page_class, policy.mode});
        SearchSpace& space = entry->second;
        if (is_new) space = {page_class, policy.mode, rules.methods_for(page_class, policy.mode)};
        planned[i].space = &space;
        Partition& partition = partitions[&space];
        partition.pages.push_back(page);
        if (!policy.learn) continue;
        partition.learnable.push_back(page);
        partition.planned.push_back(&planned[i]);
      }
    }
    return partitions;
  }

  void find_dictionaries(const Partition& partition, SearchSpace& space, WindowPlan& plan) {
    space.dictionaries = shortlist(usable_candidates(space.mode), partition.pages, space);
    if (rules.may_make(DictionaryKind::learned, space.mode)) {
      if (const CandidatePtr learned = learner.study(partition.learnable, space)) {
        space.dictionaries.insert(space.dictionaries.begin(), learned);
        pool.add(learned);
      }
    }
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

  CandidatePool pool;
  const Rules rules;
  Learner learner;
};

Compressor::Compressor(CompressorOptions options)
    : parts_(std::make_unique<Parts>(std::move(options))) {}

Compressor::~Compressor() = default;

size_t Compressor::write_window_bytes() {
  return 8 * kMiB;
}

size_t Compressor::recompress_window_bytes(Mode mode) {
  return mode == Mode::max ? 32 * kMiB : write_window_bytes();
}

std::shared_ptr<const WindowPlan> Compressor::plan(std::span<const PageGroup> window) {
  auto plan = std::make_shared<WindowPlan>();
  const std::map<SearchSpace*, Partition> partitions = parts_->partition_window(window, *plan);
  for (auto& [key, space] : plan->spaces) {
    if (space.dictionary_method() != nullptr)
      parts_->find_dictionaries(partitions.at(&space), space, *plan);
  }
  return plan;
}

EncodedGroup Compressor::encode(const WindowPlan& plan, std::span<const PageGroup> window,
                                size_t index) {
  const PageGroup& group = window[index];
  EncodedGroup result;
  result.pages.reserve(group.pages.size());
  result.payloads.reserve(group.pages.size() * kPageBytes);
  Selector selector(parts_->rules);
  const Candidate* last_used = nullptr;
  for (size_t i = 0; i < group.pages.size(); ++i) {
    const WindowPlan::Page& planned = plan.groups[index][i];
    const auto [choice, payload] =
        selector.select(page_of(group, i), *planned.space, planned.sub_block);
    ByteWriter(result.payloads).bytes(payload);
    result.pages.push_back({choice.method->id, nullptr, payload.size()});
    if (choice.candidate == nullptr) continue;
    result.pages.back().dictionary = choice.candidate->dictionary;
    if (choice.candidate != last_used) parts_->pool.touch(choice.candidate);
    last_used = choice.candidate;
  }
  return result;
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

void Compressor::forget_samples() {
  parts_->learner.forget_samples();
  parts_->pool.remove_unnumbered_dynamic();
}

}  // namespace dictfs::codecs
