#include "store/data/similar_index.h"

#include <algorithm>
#include <map>

#include "codecs/similar/base_proposal.h"
#include "store/data/stored_pages.h"

namespace dictfs::store {
namespace {

using Prints = std::span<const codecs::Fingerprint* const>;

// How many rows of hooks a window loads, until all are in memory.
constexpr size_t kMinLoadedRows = 4096;
constexpr size_t kLoadedRowsPerPage = 32;
constexpr uint64_t kRunsPerLoadStep = 512;
// How many runs a window may recall: some, and one for every so many of its pages. A single hook is
// often a common string, and worth less.
constexpr size_t kMinRecalledRuns = 4;
constexpr size_t kPagesPerRecalledRun = 16;
constexpr size_t kPagesPerDoubtfulRun = 48;
// A shifted page's lowest feature is not always that of the page it came from.
constexpr size_t kFeaturesLookedUp = 3;
constexpr size_t kUsualHooksPerRun = 16;

}  // namespace

void SimilarIndex::load_hooks(size_t max_rows) {
  const RunId next_run = MetadataReader(metadata_).superblock().next_run;
  for (size_t rows = 0; rows < max_rows; ++rows) {
    KeyRange range;
    {
      const Lock lock(mutex_);
      newest_ = std::max(newest_, next_run);
      // The hooks of deleted runs would in time crowd the others out of a full table.
      if (hooks_.dropped() > hooks_.size() && added_hooks_ > loaded_hooks_ + hooks_.size()) {
        hooks_.clear();
        unloaded_below_.reset();
        loaded_hooks_ = added_hooks_ = 0;
      }
      const uint64_t end = unloaded_below_.value_or(number(next_run));
      if (end == 0) return;
      unloaded_below_ = end - std::min(end, kRunsPerLoadStep);
      range = {Hooks::key(RunId{*unloaded_below_}), Hooks::key(RunId{end - 1})};
    }
    std::vector<std::pair<RunId, Hooks>> loaded;
    try {
      scan_in_steps(metadata_, range, [&](auto&, const Row& row) {
        loaded.emplace_back(RunId{row.key.parts[0]}, Hooks::decode(row.value));
      });
    } catch (const Error& error) {
      // A damaged hint costs only matches.
      if (error.kind() != Error::Kind::corruption) throw;
    }
    rows += loaded.size();
    const Lock lock(mutex_);
    for (const auto& [run, hooks] : loaded) {
      for (const uint32_t hash : hooks.hashes) hooks_.add(hash, run);
      loaded_hooks_ += hooks.hashes.size();
    }
  }
}

std::vector<SimilarIndex::Wanted> SimilarIndex::choose_runs(Prints prints) {
  std::map<RunId, std::vector<uint32_t>> hits;
  std::vector<uint32_t> hashes;
  for (const codecs::Fingerprint* print : prints) {
    hashes.assign({print->whole});
    const auto features = print->features();
    for (const auto& feature : features.first(std::min(features.size(), kFeaturesLookedUp))) {
      hashes.push_back(feature.hash);
    }
    for (const uint32_t hash : hashes) {
      const RunId run = hooks_.find(hash, newest_);
      if (run == RunId::none || recent_.has_run(number(run))) continue;
      if (std::ranges::count(hits[run], hash) == 0) hits[run].push_back(hash);
    }
  }
  std::vector<Wanted> wanted;
  wanted.reserve(hits.size());
  for (auto& [run, hooks] : hits) wanted.push_back({run, std::move(hooks)});
  std::ranges::stable_sort(wanted, std::greater(),
                           [](const auto& one) { return one.hooks.size(); });
  const size_t sure = std::ranges::count_if(wanted, [](auto& one) { return one.hooks.size() > 1; });
  const size_t limit = kMinRecalledRuns + prints.size() / kPagesPerRecalledRun;
  wanted.resize(std::min(
      {wanted.size(), limit, sure + kMinRecalledRuns + prints.size() / kPagesPerDoubtfulRun}));
  for (const Wanted& one : wanted) recent_.note_run(number(one.run));

  // In a table that has been thinned, a hook stands for the runs after its own as well.
  const size_t found = wanted.size();
  const uint64_t reach = 4 * hooks_.dropped() / (kUsualHooksPerRun * (hooks_.size() + 1));
  for (uint64_t step = 1; step <= std::min<uint64_t>(reach, limit); ++step) {
    for (size_t i = 0; i < found && wanted.size() < limit; ++i) {
      const RunId next = advance(wanted[i].run, step);
      if (next >= newest_ || recent_.has_run(number(next))) continue;
      recent_.note_run(number(next));
      wanted.push_back({next});
    }
  }
  return wanted;
}

std::vector<SimilarIndex::Recalled> SimilarIndex::read_run(RunId id) {
  std::vector<Recalled> recalled;
  StoredPages stored(metadata_, loader_, StoredPages::Reach::folder);
  for (size_t slot = 0; slot < kRunSlots; ++slot) {
    const PageRef page(id, slot);
    if (const ByteView base = stored.for_base(page); !base.empty()) {
      recalled.push_back({page, codecs::Fingerprint::of(base)});
    } else if (const ByteView dependent = stored.for_sharing(page); !dependent.empty()) {
      recalled.push_back({page, codecs::Fingerprint::of_whole(dependent)});
    }
  }
  return recalled;
}

void SimilarIndex::add_run(const Wanted& wanted, std::span<const Recalled> recalled) {
  const Lock lock(mutex_);
  if (recalled.empty()) {
    for (const uint32_t hash : wanted.hooks) hooks_.erase(hash);
  }
  for (const Recalled& one : recalled) recent_.prefetch(one.print);
  for (const auto& [page, print] : recalled) {
    recent_.add_whole(page.bits(), print);
    recent_.add_features(page.bits(), print);
  }
}

void SimilarIndex::recall(Prints prints, Pace pace) {
  recall(prints, {},
         {[&](size_t count, const auto& body) { workers_.for_each(count, body, pace); }});
}

void SimilarIndex::recall(Prints prints, std::span<const RunId> own,
                          const codecs::Scheduler& scheduler) {
  if (prints.empty()) return;
  load_hooks(kMinLoadedRows + kLoadedRowsPerPage * prints.size());
  std::vector<Wanted> wanted;
  {
    const Lock lock(mutex_);
    for (const RunId run : own) recent_.note_run(number(run));
    wanted = choose_runs(prints);
  }
  // Oldest first, which is the order on disk, and lets the newest of like pages be the one found.
  std::ranges::sort(wanted, {}, &Wanted::run);
  std::vector<std::vector<Recalled>> recalled(wanted.size());
  scheduler.for_each(wanted.size(), [&](size_t i) {
    scheduler.give_way();
    recalled[i] = read_run(wanted[i].run);
  });
  for (size_t i = 0; i < wanted.size(); ++i) add_run(wanted[i], recalled[i]);
}

std::vector<PageRef> SimilarIndex::find_copies(Prints prints) {
  std::vector<PageRef> copies;
  copies.reserve(prints.size());
  const Lock lock(mutex_);
  for (const codecs::Fingerprint* print : prints) copies.emplace_back(recent_.find_whole(*print));
  return copies;
}

std::vector<PageRef> SimilarIndex::find_originals(Prints prints) {
  std::vector<PageRef> originals;
  const Lock lock(mutex_);
  for (const codecs::Fingerprint* print : prints) {
    codecs::PageName original = recent_.find_whole(*print);
    if (original == 0 && !print->features().empty()) {
      // Its lowest features must all be in that page or a neighbour.
      original = recent_.find(print->features()[0]).page;
      for (size_t i = 1; original != 0 && i < print->feature_count / 2; ++i) {
        if (recent_.find(print->features()[i]).page + 1 - original > 2) original = 0;
      }
    }
    if (original != 0) originals.emplace_back(original);
  }
  return originals;
}

void SimilarIndex::propose(codecs::PageRun& run, bool may_group,
                           FunctionRef<bool(codecs::PageName)> is_allowed) {
  if (std::ranges::none_of(run.pages, &codecs::InputPage::fingerprint)) return;
  const Lock lock(mutex_);
  codecs::propose_bases(run, may_group, recent_, is_allowed);
}

Hooks SimilarIndex::remember(const codecs::PageRun& run, const codecs::EncodedRun& encoded) {
  Hooks hooks = Hooks::of(run, encoded);
  const RunId id = PageRef(run.pages.front().name).run();
  const Lock lock(mutex_);
  codecs::add_rejected(run, encoded, recent_);
  newest_ = std::max(newest_, id);
  for (const uint32_t hash : hooks.hashes) hooks_.add(hash, id);
  added_hooks_ += hooks.hashes.size();
  return hooks;
}

}  // namespace dictfs::store
