#include "store/upkeep/run_rewriter.h"

#include <algorithm>

#include "base/log.h"
#include "codecs/similar/fingerprint.h"
#include "store/data/stored_pages.h"

namespace dictfs::store {
namespace {

using codecs::kGroupPages;

// Progress is reported, and an interrupt noticed, after this many batches a thread.
constexpr size_t kBatchesPerRound = 2;
// Bounds the bookkeeping for a window of tiny runs.
constexpr size_t kMaxWindowRuns = 8192;

size_t slot_of(const codecs::InputPage& page) {
  return PageRef(page.name).slot();
}

bool has_bit(uint64_t bits, size_t index) {
  return (bits >> index & 1) != 0;
}

bool is_quad_stale(uint64_t stale_slots, size_t quad) {
  return (stale_slots >> quad * kGroupPages) % (1U << kGroupPages) != 0;
}

}  // namespace

bool RunRewriter::is_full(size_t limit_bytes) const {
  return window_bytes_ >= limit_bytes || runs_.size() >= kMaxWindowRuns;
}

void RunRewriter::take(const ChunkVisit& visit, IsDue is_due) {
  RunId previous = RunId::none;
  for (size_t place = 0; place < visit.chunk.pages().size(); ++place) {
    const PageRef page = visit.chunk.at(place);
    if (page.is_hole() || is_unreadable(page.run())) continue;
    const codecs::InputPage met{.file = number(visit.inode),
                                .index = number(first_page_of(visit.index)) + place,
                                .type = visit.policy.type};
    if (std::exchange(previous, page.run()) != page.run() && !places_.contains(page.run())) {
      load(page, met, visit.policy, is_due);
    }
    const auto loaded = places_.find(page.run());
    if (loaded == places_.end()) continue;
    // A run may serve several files, and gets the highest mode and the strictest privacy of them.
    codecs::PageRun& run = window_[loaded->second];
    if (settings_.improves) run.mode = std::max(run.mode, visit.policy.mode);
    run.learn = run.learn && !visit.is_private();
    if (visit.policy.learn) runs_[loaded->second].learnable_slots |= uint64_t{1} << page.slot();
    const auto input = std::ranges::find(run.pages, page.bits(), &codecs::InputPage::name);
    if (input == run.pages.end()) continue;
    std::tie(input->file, input->index, input->type) = std::tie(met.file, met.index, met.type);
  }
}

std::optional<RunRewriter::LoadedRun> RunRewriter::look_up(RunId id, codecs::Mode mode,
                                                           IsDue is_due) {
  MetadataReader reader(parts_.metadata);
  PageLocator locator(reader);
  LoadedRun loaded{id, locator.run(id)};
  if (loaded.run.slots.empty() || !is_due(locator, id, loaded.run, mode)) return std::nullopt;
  loaded.stale_slots = rules_.stale_slots(locator, id, loaded.run);
  for (size_t slot = 0; slot < loaded.run.slots.size(); ++slot) {
    if (loaded.run.slots[slot].is_needed()) {
      loaded.locations.push_back(locator.locate_record({id, slot}));
    }
  }
  if (loaded.locations.empty()) return std::nullopt;
  return loaded;
}

void RunRewriter::load(PageRef first_met, const codecs::InputPage& place,
                       const codecs::Policy& policy, IsDue is_due) {
  const RunId id = first_met.run();
  std::vector<PageLocation> failed;
  while (true) {
    std::optional<LoadedRun> loaded;
    try {
      loaded = look_up(id, policy.mode, is_due);
      if (!loaded) return;
      parts_.loader.new_reader().with_mending(loaded->run.position.segment,
                                              [&] { window_.push_back(read(*loaded)); });
    } catch (const Error& error) {
      // If the records have moved since they were looked up, nothing is wrong.
      if (loaded && std::exchange(failed, loaded->locations) != loaded->locations) continue;
      log_error("cannot recompress part of inode {}: {}; run \"dictfs fsck\"", place.file,
                error.what());
      unreadable_pages_ += loaded ? loaded->locations.size() : 1;
      unreadable_runs_.insert(id);
      return;
    }
    codecs::PageRun& run = window_.back();
    run.mode = settings_.improves ? policy.mode : loaded->run.mode();
    run.learn = !rules_.is_private(id);
    // Until the walk meets them, the other pages are taken for this one's neighbours.
    for (codecs::InputPage& page : run.pages) {
      page.file = place.file;
      page.index = place.index + page.name - first_met.bits();
      page.type = place.type;
    }
    window_bytes_ += loaded->content.size();
    places_[id] = runs_.size();
    runs_.push_back(std::move(*loaded));  // The content stays where the pages point.
    return;
  }
}

codecs::PageRun RunRewriter::read(LoadedRun& loaded) {
  const Run& run = loaded.run;
  loaded.records.resize(run.position_of(run.slots.size()).offset - run.position.offset);
  parts_.reader.read(run.position, loaded.records, OpenMode::read);
  RecordReader reader = parts_.loader.new_reader();
  loaded.content.clear();
  std::vector<size_t> lengths;
  for (const PageLocation& at : loaded.locations) {
    const size_t offset = at.record.position.offset - run.position.offset;
    const ByteView page =
        reader.page(at, ByteView(loaded.records).subspan(offset, at.record.bytes));
    lengths.push_back(std::max<size_t>(without_trailing_zeros(page).size(), 1));
    ByteWriter(loaded.content).bytes(page.first(lengths.back()));
  }
  loaded.content.shrink_to_fit();
  codecs::PageRun pages;
  ByteReader content(loaded.content);
  for (size_t i = 0; i < lengths.size(); ++i) {
    pages.pages.push_back(
        {.bytes = content.bytes(lengths[i]), .name = loaded.locations[i].page.bits()});
  }
  return pages;
}

void RunRewriter::offer_dictionaries() {
  std::set<DictionaryId> wanted;
  for (const LoadedRun& loaded : runs_) {
    for (const Run::Slot& slot : loaded.run.slots) wanted.insert(slot.dictionary);
  }
  for (const auto& candidate : compressor_.candidates()) wanted.erase(candidate->id());
  for (const DictionaryId id : wanted) {
    try {
      if (rules_.may_offer(id)) compressor_.add_candidate(parts_.dictionaries.load(id));
    } catch (const Error& error) {
      // Its last page has gone meanwhile.
      if (error.kind() != Error::Kind::corruption) throw;
    }
  }
}

void RunRewriter::prepare_run(LoadedRun& loaded, codecs::PageRun& pages) const {
  const auto allowed = codecs::Compressor::allowed(parts_.options.compressor, pages.mode);
  // A file may have been marked since the rules looked.
  if (!pages.learn && !loaded.run.is_private) loaded.stale_slots = UINT64_MAX;
  loaded.prints.reserve(pages.pages.size());
  const uint64_t spare_slots = settings_.survey ? settings_.survey->spare_slots(loaded.id) : 0;
  const codecs::InputPage* before = nullptr;
  for (codecs::InputPage& page : pages.pages) {
    const Run::Slot& slot = loaded.run.slots[slot_of(page)];
    // Bases that are sound are tried again, for the same pages.
    if (!has_bit(loaded.stale_slots, slot_of(page)))
      page.proposed = loaded.run.bases_of(slot_of(page));
    const bool is_neighbour =
        before != nullptr && before->proposed.empty() && page.proposed.empty() &&
        (page.index == 0 || (page.file == before->file && page.index == before->index + 1));
    page.may_join = slot.follows || is_neighbour;
    const bool may_change =
        settings_.improves || is_quad_stale(loaded.stale_slots, slot_of(page) / kGroupPages);
    page.may_have_bases = may_change && slot.dependents == 0 && settings_.finds_bases;
    page.is_spare = has_bit(spare_slots, slot_of(page));
    before = &page;
    if (!allowed.sharing || !pages.learn || slot.references == 0) continue;
    page.fingerprint =
        &loaded.prints.emplace_back(allowed.bases ? codecs::Fingerprint::of(page.bytes)
                                                  : codecs::Fingerprint::of_whole(page.bytes));
  }
}

void RunRewriter::propose_bases() {
  scheduler_.for_each(runs_.size(), [&](size_t i) {
    scheduler_.give_way();
    prepare_run(runs_[i], window_[i]);
  });
  std::vector<const codecs::Fingerprint*> prints;
  std::vector<RunId> own;
  for (const LoadedRun& loaded : runs_) {
    for (const codecs::Fingerprint& print : loaded.prints) prints.push_back(&print);
    own.push_back(loaded.id);
  }
  similar_.recall(prints, own, scheduler_);
  for (size_t i = 0; i < window_.size(); ++i) {
    const auto is_allowed = [&](codecs::PageName name) {
      const auto place = places_.find(PageRef(name).run());
      return place != places_.end() ? place->second <= i : !rules_.is_private(PageRef(name).run());
    };
    similar_.propose(window_[i],
                     codecs::Compressor::allowed(parts_.options.compressor, window_[i].mode).groups,
                     is_allowed);
    // Nothing is learned from a near copy, and nothing may be from a dead base or a deleted file.
    for (codecs::InputPage& page : window_[i].pages) {
      page.is_near_copy = page.is_near_copy || !has_bit(runs_[i].learnable_slots, slot_of(page));
    }
  }
}

void RunRewriter::finish(FunctionRef<void(std::span<RunBatch>, double)> store) {
  if (runs_.empty()) return;
  if (!settings_.improves) offer_dictionaries();
  propose_bases();
  const codecs::SchedulerScope scope(scheduler_);
  const auto plan = compressor_.plan(window_);
  const WindowBases bases(compressor_, window_);
  const std::vector<size_t> bounds = batch_bounds(window_);
  const size_t count = bounds.size() - 1;
  const size_t round = kBatchesPerRound * std::max<size_t>(parts_.workers.thread_count(), 1);
  for (size_t first = 0; first < count; first += round) {
    std::vector<RunBatch> batches(std::min(round, count - first),
                                  RunBatch(parts_.metadata.store_id(), parts_.dictionaries));
    const size_t start = bounds[first];
    std::vector<codecs::EncodedRun> encoded(bounds[first + batches.size()] - start);
    scheduler_.for_each(encoded.size(), [&](size_t i) {
      scheduler_.give_way();
      StoredPages stored(parts_.metadata, parts_.loader);
      encoded[i] = bases.encode(*plan, start + i, stored);
      encoded[i].payloads.shrink_to_fit();
    });
    // In order, since this numbers the dictionaries and tells the index of similar pages.
    for (size_t batch = 0; batch < batches.size(); ++batch) {
      for (size_t i = bounds[first + batch]; i < bounds[first + batch + 1]; ++i) {
        rewrite(i, encoded[i - start], batches[batch]);
      }
    }
    store(batches, static_cast<double>(first + batches.size()) / static_cast<double>(count));
  }
  runs_.clear();
  window_.clear();
  places_.clear();
  window_bytes_ = 0;
}

uint64_t RunRewriter::choose_quads(size_t index, const codecs::EncodedRun& encoded) const {
  const LoadedRun& loaded = runs_[index];
  std::array<int64_t, kRunSlots / kGroupPages> gains{};
  uint64_t chosen = 0;
  for (size_t slot = 0; slot < loaded.run.slots.size(); ++slot) {
    if (!loaded.run.is_stored(slot)) continue;
    gains[slot / kGroupPages] += rules_.cost_of_keeping(loaded.run.slots[slot]);
    if (has_bit(loaded.stale_slots, slot)) chosen |= uint64_t{1} << slot / kGroupPages;
  }
  std::span pages(window_[index].pages);
  for (const codecs::EncodedGroup& group : encoded.groups) {
    gains[slot_of(pages[0]) / kGroupPages] -= record_bytes_of(group, pages.first(group.page_count));
    pages = pages.subspan(group.page_count);
  }
  for (size_t quad = 0; settings_.improves && quad < gains.size(); ++quad) {
    if (gains[quad] > 0) chosen |= uint64_t{1} << quad;
  }
  return chosen;
}

void RunRewriter::rewrite(size_t index, const codecs::EncodedRun& encoded, RunBatch& batch) {
  const LoadedRun& loaded = runs_[index];
  const codecs::PageRun& run = window_[index];
  const uint64_t chosen = choose_quads(index, encoded);
  const uint8_t effort = settings_.improves ? Run::effort_of(run.mode, true) : loaded.run.effort;
  tried_ += run.pages.size();
  batch.begin_run(loaded.id, effort);
  batch.describe_run(!run.learn, similar_.remember(run, encoded));
  if (chosen == 0) return;
  size_t next_slot = 0;
  const auto keep_old_up_to = [&](size_t end) {
    for (; next_slot < end; ++next_slot) {
      const Run::Slot& slot = loaded.run.slots[next_slot];
      const size_t offset = loaded.run.position_of(next_slot).offset - loaded.run.position.offset;
      if (!has_bit(chosen, next_slot / kGroupPages) && loaded.run.is_stored(next_slot)) {
        batch.add_record(slot, ByteView(loaded.records).subspan(offset, slot.record_bytes));
      } else {
        batch.add_gap();
      }
    }
  };
  ByteReader payloads(encoded.payloads);
  std::span rest(run.pages);
  for (const codecs::EncodedGroup& group : encoded.groups) {
    const ByteView payload = payloads.bytes(group.payload_bytes);
    const auto pages = rest.first(group.page_count);
    rest = rest.subspan(pages.size());
    if (!has_bit(chosen, slot_of(pages[0]) / kGroupPages)) continue;
    keep_old_up_to(slot_of(pages[0]));
    batch.add_group(group, payload, pages);
    next_slot += pages.size();
    rewritten_ += pages.size();
  }
  keep_old_up_to(loaded.run.slots.size());
}

}  // namespace dictfs::store
