#include "store/upkeep/rewrite_rules.h"

#include <algorithm>

#include "store/upkeep/chunk_walk.h"

namespace dictfs::store {
namespace {

using Stored = std::map<DictionaryId, DictionaryInfo>;

// A dictionary that costs each of its pages less than this is not worth a trial.
constexpr uint64_t kSuspectBytesPerPage = 32;
constexpr uint64_t kTrialPages = 128;

// What the store would save without it.
uint64_t cost_of(const DictionaryInfo& info, const Stored& stored) {
  uint64_t bytes = DictionaryInfo::kCopies * info.packed_bytes;
  for (const DictionaryId id : info.parts) {
    const auto part = stored.find(id);
    if (part == stored.end()) continue;
    const DictionaryInfo& piece = part->second;
    const bool goes_too = piece.pages == 0 && piece.catenations == 1 && !piece.pinned;
    bytes += goes_too ? DictionaryInfo::kCopies * piece.packed_bytes : 0;
  }
  return bytes;
}

struct Suspect {
  uint64_t cost_bytes = 0;
  uint64_t pages = 0;
  uint64_t pages_met = 0;
  uint64_t pages_sampled = 0;
  std::vector<std::pair<PageLocation, codecs::Mode>> samples;
};

void sample_records(MetadataReader& reader, const Row& row,
                    std::map<DictionaryId, Suspect>& suspects) {
  const Run run = Run::decode(row.value);
  for (size_t slot = 0; slot < run.slots.size(); ++slot) {
    const auto found = suspects.find(run.slots[slot].dictionary);
    if (found == suspects.end()) continue;
    Suspect& suspect = found->second;
    ++suspect.pages_met;
    if (run.slots[slot].follows ||
        suspect.pages_sampled * suspect.pages >= suspect.pages_met * kTrialPages) {
      continue;
    }
    const PageLocation at = PageLocator(reader).locate_record({RunId{row.key.parts[0]}, slot});
    suspect.samples.emplace_back(at, run.mode());
    suspect.pages_sampled += at.record.page_count;
  }
}

bool costs_more_than_it_saves(const Suspect& suspect, RecordReader& reader) {
  uint64_t saved_bytes = 0;
  for (auto [at, mode] : suspect.samples) {
    Bytes joined;
    for (; at.record.holds(at.page); at.page = PageRef(at.page.bits() + 1)) {
      ByteWriter(joined).bytes(without_trailing_zeros(reader.page(at)));
    }
    const size_t without = codecs::Compressor::bytes_without_dictionary(joined, mode);
    saved_bytes += without - std::min<size_t>(without, at.record.bytes);
  }
  return saved_bytes * suspect.pages < suspect.cost_bytes * suspect.pages_sampled;
}

}  // namespace

RewriteRules::RewriteRules(Metadata& metadata, DictionaryDirectory& dictionaries)
    : metadata_(metadata), directory_(dictionaries), dictionaries_(dictionaries.list()) {}

uint64_t RewriteRules::survey_files(const ProgressCallback& progress) {
  Progress state{.phase = "counting pages"};
  for_each_chunk(metadata_, codecs::Mode::standard, [&](const ChunkVisit& visit) {
    progress(state);
    state.done += visit.chunk.data_pages() * kPageBytes;
    if (!visit.is_private()) return;
    for (const PageRef page : visit.chunk.pages()) private_runs_.insert(page.run());
  });
  return state.done;
}

bool RewriteRules::is_retired(DictionaryId id) const {
  const auto found = dictionaries_.find(id);
  if (found == dictionaries_.end()) return false;
  return found->second.retired || std::ranges::any_of(found->second.parts, [&](DictionaryId part) {
           return dictionaries_.contains(part) && dictionaries_.at(part).retired;
         });
}

bool RewriteRules::may_offer(DictionaryId id) const {
  return id != DictionaryId::none && !is_retired(id) && !dropped_.contains(id);
}

void RewriteRules::drop_retired_dictionaries() {
  for (const auto& [id, info] : dictionaries_) {
    if (is_retired(id)) dropped_.insert(id);
  }
}

void RewriteRules::drop_costly_dictionaries(PageLoader& loader, StoredPages::Reach reach,
                                            const ProgressCallback& progress) {
  const Stored stored = directory_.list();
  std::map<DictionaryId, Suspect> suspects;
  for (const auto& [id, info] : stored) {
    const uint64_t cost = cost_of(info, stored);
    if (!info.pinned && info.catenations == 0 && cost > info.pages * kSuspectBytesPerPage) {
      suspects[id] = {cost, info.pages};
    }
  }
  if (suspects.empty()) return;
  scan_in_steps(
      metadata_, KeyRange::prefix(Table::runs),
      [&](MetadataReader& reader, const Row& row) { sample_records(reader, row, suspects); });
  Progress state{"weighing dictionaries", 0, suspects.size(), Progress::Unit::items};
  RecordReader reader = loader.new_reader();
  for (const auto& [id, suspect] : suspects) {
    progress(state);
    ++state.done;
    const auto is_far = [&](const auto& sample) { return loader.is_far(sample.first); };
    if (reach == StoredPages::Reach::folder && std::ranges::any_of(suspect.samples, is_far))
      continue;
    try {
      if (costs_more_than_it_saves(suspect, reader)) dropped_.insert(id);
    } catch (const Error& error) {
      // A record has moved or is damaged, and the dictionary gets the benefit of the doubt.
      if (error.kind() == Error::Kind::refused) throw;
    }
  }
}

size_t RewriteRules::cost_of_keeping(const Run::Slot& slot) const {
  const auto found = dictionaries_.find(slot.dictionary);
  if (found == dictionaries_.end() || found->second.pinned) return slot.record_bytes;
  return slot.record_bytes + DictionaryInfo::kCopies * found->second.packed_bytes /
                                 std::max<uint64_t>(found->second.pages, 1);
}

bool RewriteRules::has_stale_base(PageLocator& locator, const codecs::Bases& bases) const {
  bool is_stale = false;
  bases.for_each_page([&](codecs::PageName name) {
    const PageRef page(name);
    is_stale = is_stale || !locator.is_live(page) || locator.run(page.run()).is_private ||
               is_private(page.run());
  });
  return is_stale;
}

uint64_t RewriteRules::stale_slots(PageLocator& locator, RunId id, const Run& run) const {
  uint64_t stale = 0;
  for (Run::Group group; group.end < run.slots.size();) {
    group = run.group_of(group.end);
    const auto slots = run.slots_of(group);
    if (!run.is_stored(group.first)) continue;
    const bool is_linked = slots.size() > 1 || !slots[0].bases.empty();
    if (!std::ranges::all_of(slots, &Run::Slot::is_needed) || (is_linked && is_private(id)) ||
        dropped_.contains(slots[0].dictionary) || has_stale_base(locator, slots[0].bases)) {
      stale |= ((uint64_t{1} << slots.size()) - 1) << group.first;
    }
  }
  return stale;
}

bool RewriteRules::waits_for_dependents(PageLocator& locator, const Run& run) const {
  const auto is_dead_base = [](const Run::Slot& slot) {
    return slot.references == 0 && slot.dependents > 0;
  };
  return std::ranges::any_of(run.slots, is_dead_base) &&
         std::ranges::none_of(
             run.slots, [&](const auto& slot) { return has_stale_base(locator, slot.bases); });
}

bool RewriteRules::is_wasteful(PageLocator& locator, const Run& run) {
  uint64_t kept_bytes = run.live_bytes();
  uint64_t wasted_bytes = 0;
  for (size_t index = 0; index < run.slots.size(); ++index) {
    const Run::Slot& slot = run.slots[index];
    if (!slot.is_needed() && run.is_stored(index)) wasted_bytes += slot.record_bytes;
    slot.bases.for_each_page([&](codecs::PageName name) {
      const PageRef page(name);
      const Run& holder = locator.run(page.run());
      if (!holder.is_stored(page.slot())) return;
      const Run::Slot& base = holder.slots[page.slot()];
      kept_bytes += base.record_bytes;
      if (base.references == 0) {
        wasted_bytes += base.record_bytes / std::max<uint64_t>(base.dependents, 1);
      }
    });
  }
  return 4 * wasted_bytes > kept_bytes;
}

}  // namespace dictfs::store
