#include "store/tree/ledger.h"

#include <fmt/core.h>

#include "store/common/checksum.h"

namespace dictfs::store {
namespace {

void adjust(uint64_t& count, uint64_t amount, int sign) {
  ByteReader::require(sign > 0 || count >= amount, "a stored count is too low");
  count = sign > 0 ? count + amount : count - amount;
}

}  // namespace

Error Ledger::missing_page(PageRef page) {
  return Error::corruption(fmt::format("slot {} of run {} is referred to but not stored",
                                       page.slot(), number(page.run())));
}

Run* Ledger::find_run(RunId id) {
  auto found = runs_.find(id);
  if (found == runs_.end()) {
    const auto run = transaction_.find<Run>(Run::key(id));
    if (!run) return nullptr;
    found = runs_.emplace(id, RunChange{run, *run}).first;
  }
  return &found->second.after;
}

void Ledger::add_run(RunId id, Run run) {
  Superblock& superblock = transaction_.change_superblock();
  superblock.next_run = std::max(superblock.next_run, advance(id));
  runs_.emplace(id, RunChange{std::nullopt, std::move(run)});
}

Run::Slot& Ledger::slot_of(PageRef page) {
  Run* run = find_run(page.run());
  if (run == nullptr || page.slot() >= run->slots.size() ||
      run->slots[page.slot()].record_bytes == 0) {
    throw missing_page(page);
  }
  return run->slots[page.slot()];
}

size_t Ledger::add_reference(PageRef page) {
  // Each reference takes room in a chunk, so 64 bits outlast any database.
  Run::Slot& slot = slot_of(page);
  ++slot.references;
  return slot.record_bytes;
}

size_t Ledger::drop_reference(PageRef page) {
  Run::Slot& slot = slot_of(page);
  if (slot.references == 0) throw missing_page(page);
  --slot.references;
  return slot.record_bytes;
}

bool Ledger::can_refer_to(PageRef page) {
  const Run* run = find_run(page.run());
  return run != nullptr && (run->is_live(page.slot()) || !runs_.at(page.run()).before);
}

bool Ledger::can_build_on(const codecs::Bases& bases) {
  bool can = true;
  bases.for_each_page([&](codecs::PageName name) {
    const PageRef page(name);
    const Run* run = find_run(page.run());
    can = can && run != nullptr && !run->is_private && page.slot() < run->slots.size() &&
          (run->is_stored(page.slot()) || !runs_.at(page.run()).before) &&
          run->bases_of(page.slot()).empty();
  });
  return can;
}

void Ledger::set_hooks(RunId id, Bytes hooks) {
  if (find_run(id) != nullptr) runs_.at(id).hooks = std::move(hooks);
}

SegmentInfo& Ledger::segment(SegmentId id) {
  const auto found = segments_.find(id);
  if (found != segments_.end()) return found->second;
  return segments_[id] = transaction_.require<SegmentInfo>(SegmentInfo::key(id));
}

void Ledger::extend_segment(const Position& end) {
  Superblock& superblock = transaction_.change_superblock();
  // Appends may be recorded out of order. A row for each number leaves no file unaccounted for.
  for (SegmentId& next = superblock.next_segment; next <= end.segment; next = advance(next)) {
    segments_[next] = {.has_header = true};
  }
  SegmentInfo& info = segment(end.segment);
  if (end.offset <= info.length_bytes) return;
  superblock.segment_bytes += end.offset - info.length_bytes;
  info.length_bytes = end.offset;
}

DictionaryInfo& Ledger::dictionary(DictionaryId id) {
  const auto found = dictionaries_.find(id);
  if (found != dictionaries_.end()) return found->second;
  return dictionaries_[id] = transaction_.require<DictionaryInfo>(DictionaryInfo::key(id));
}

DictionaryInfo& Ledger::use_dictionary(const codecs::Dictionary& used) {
  const DictionaryId id = used.id();
  DICTFS_ASSERT(id != DictionaryId::none);
  Superblock& superblock = transaction_.change_superblock();
  if (!dictionaries_.contains(id) && !transaction_.get(DictionaryInfo::key(id))) {
    DictionaryInfo info{.kind = used.kind(),
                        .type = used.type(),
                        .content_bytes = used.content().size(),
                        .content_hash = hash_bytes(used.content(), 0)};
    for (const codecs::DictionaryPtr& part : used.parts()) {
      ++use_dictionary(*part).catenations;
      info.parts.push_back(part->id());
    }
    if (info.parts.empty()) {
      info.packed_bytes = used.pack().size();
      transaction_.put(DictionaryInfo::body_key(id), copy_of(used.pack()));
    }
    dictionaries_[id] = std::move(info);
    superblock.next_dictionary = std::max(superblock.next_dictionary, advance(id));
  }
  DictionaryInfo& info = dictionary(id);
  info.last_used = superblock.next_run;
  return info;
}

void Ledger::count(const Run& run, int sign) {
  const uint64_t bytes = run.live_bytes();
  if (bytes == 0) return;
  adjust(segment(run.position.segment).live_bytes, bytes, sign);
  adjust(transaction_.change_superblock().live_bytes, bytes, sign);
  adjust(transaction_.change_superblock().dead_base_bytes, run.dead_base_bytes(), sign);
  for (const Run::Slot& slot : run.slots) {
    if (slot.dictionary != DictionaryId::none) adjust(dictionary(slot.dictionary).pages, 1, sign);
  }
}

// A group with bases has no dependents, so whether it is stored is known before any count changes.
void Ledger::settle_bases() {
  std::vector<PageRef> taken;
  std::vector<PageRef> released;
  const auto list = [](const codecs::Bases& bases, std::vector<PageRef>& pages) {
    bases.for_each_page([&](codecs::PageName name) { pages.emplace_back(name); });
  };
  for (const auto& [id, change] : runs_) {
    const size_t slots_before = change.before ? change.before->slots.size() : 0;
    const Run& after = change.after;
    for (size_t slot = 0; slot < std::max(slots_before, after.slots.size()); ++slot) {
      const auto had = slot < slots_before ? change.before->slots[slot].bases : codecs::Bases();
      const auto has = after.is_stored(slot) ? after.slots[slot].bases : codecs::Bases();
      if (had == has) continue;
      list(had, released);
      list(has, taken);
    }
  }
  for (const PageRef page : taken) ++slot_of(page).dependents;
  for (const PageRef page : released) {
    // A file whose base is lost can still be deleted.
    Run* run = find_run(page.run());
    if (run != nullptr && page.slot() < run->slots.size() &&
        run->slots[page.slot()].dependents > 0) {
      --run->slots[page.slot()].dependents;
    }
  }
  for (auto& [id, change] : runs_) change.after.clear_dead_slots();
}

void Ledger::settle_run(RunId id, const RunChange& change) {
  const auto& [before, after, hooks] = change;
  const bool live = after.live_bytes() > 0;
  const Key hooks_key(Table::hooks, id);
  if (live && hooks && !hooks->empty()) {
    transaction_.put(hooks_key, *hooks);
  } else if (before && (hooks || !live) && transaction_.get(hooks_key)) {
    transaction_.erase(hooks_key);
  }
  if (before == after) return;
  count(after, +1);
  if (before) count(*before, -1);
  const bool stays = live && before && before->position == after.position;
  if (before && !stays) transaction_.erase(Placement::key(before->position));
  if (live && !stays) transaction_.put(Placement::key(after.position), Placement{id}.encode());
  if (live) {
    transaction_.put(Run::key(id), after.encode());
  } else if (before) {
    transaction_.erase(Run::key(id));
  }
}

std::vector<Ledger::DroppedDictionary> Ledger::settle_dictionaries() {
  // Parts are never catenations themselves, so one round releases them all.
  for (auto& [id, info] : dictionaries_) {
    if (info.is_needed()) continue;
    for (const DictionaryId part : info.parts) adjust(dictionary(part).catenations, 1, -1);
  }
  std::vector<DroppedDictionary> dropped;
  for (const auto& [id, info] : dictionaries_) {
    if (info.is_needed()) {
      transaction_.put(DictionaryInfo::key(id), info.encode());
      continue;
    }
    transaction_.erase(DictionaryInfo::key(id));
    transaction_.erase(DictionaryInfo::body_key(id));
    dropped.push_back({id, info.kind == codecs::DictionaryKind::fixed && !info.retired});
  }
  return dropped;
}

std::vector<Ledger::DroppedDictionary> Ledger::settle() {
  settle_bases();
  for (const auto& [id, change] : runs_) settle_run(id, change);
  for (const auto& [id, info] : segments_) transaction_.put(SegmentInfo::key(id), info.encode());
  std::vector<DroppedDictionary> dropped = settle_dictionaries();
  runs_.clear();
  segments_.clear();
  dictionaries_.clear();
  return dropped;
}

}  // namespace dictfs::store
