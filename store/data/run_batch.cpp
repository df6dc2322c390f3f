#include "store/data/run_batch.h"

#include <algorithm>

#include "store/data/record.h"

namespace dictfs::store {

namespace {

Record record_for(const codecs::EncodedGroup& group, std::span<const codecs::InputPage> pages) {
  Record record{.method = group.method, .page_count = pages.size(), .bases = group.bases};
  for (size_t i = 0; i < pages.size(); ++i) record.page_bytes[i] = pages[i].bytes.size();
  return record;
}

// Gives `replacement` the counts of `present`. False if it lacks a page that is needed, or has
// given bases to one that has become a base.
bool take_over_counts(const Run& present, Run& replacement) {
  for (size_t index = 0; index < present.slots.size(); ++index) {
    const Run::Slot& slot = present.slots[index];
    if (!slot.is_needed()) continue;
    if (index >= replacement.slots.size() || replacement.slots[index].record_bytes == 0 ||
        (slot.dependents > 0 && replacement.bases_of(index) != present.bases_of(index))) {
      return false;
    }
    replacement.slots[index].references = slot.references;
    replacement.slots[index].dependents = slot.dependents;
  }
  return true;
}

// Whether the bases that `run` has and `old` had not are to be had.
bool has_its_bases(Ledger& ledger, const Run& run, const Run& old) {
  for (size_t index = 0; index < run.slots.size(); ++index) {
    const codecs::Bases& bases = run.slots[index].bases;
    const bool is_kept = index < old.slots.size() && old.slots[index].bases == bases;
    if (!is_kept && run.is_stored(index) && !ledger.can_build_on(bases)) return false;
  }
  return true;
}

}  // namespace

std::vector<size_t> batch_bounds(std::span<const codecs::PageRun> runs) {
  std::vector<size_t> bounds = {0};
  for (size_t run = 0, pages = 0; run < runs.size(); ++run) {
    pages += runs[run].pages.size();
    if (pages < kBatchPages && run + 1 < runs.size()) continue;
    bounds.push_back(run + 1);
    pages = 0;
  }
  return bounds;
}

size_t record_bytes_of(const codecs::EncodedGroup& group,
                       std::span<const codecs::InputPage> pages) {
  Record record = record_for(group, pages);
  // One that is not stored yet will not get a lower number.
  if (group.dictionary) record.dictionary = std::max(group.dictionary->id(), DictionaryId{1});
  Bytes descriptor;
  record.append_to(descriptor, 0, PageRef(pages[0].name));
  return descriptor.size() + group.payload_bytes;
}

void RunBatch::begin_run(RunId id, uint8_t effort) {
  members_.push_back({id, {.position = {SegmentId::none, bytes_.size()}, .effort = effort}});
}

void RunBatch::describe_run(bool is_private, Hooks hooks) {
  members_.back().run.is_private = is_private;
  members_.back().hooks = std::move(hooks);
}

void RunBatch::add_group(const codecs::EncodedGroup& group, ByteView payload,
                         std::span<const codecs::InputPage> pages) {
  Record record = record_for(group, pages);
  record.payload = payload;
  if (group.dictionary) {
    record.dictionary = dictionaries_.number_for_storing(*group.dictionary);
    if (std::ranges::count(used_, group.dictionary) == 0) used_.push_back(group.dictionary);
  }
  std::vector<Run::Slot>& slots = members_.back().run.slots;
  const size_t first = slots.size();
  const size_t start = bytes_.size();
  record.append_to(bytes_, store_id_, PageRef(members_.back().id, first));
  // Each page gets a byte of the record, and of the rest a share by its length.
  size_t spare_bytes = bytes_.size() - start - pages.size();
  size_t page_bytes = 0;
  for (const codecs::InputPage& page : pages) page_bytes += page.bytes.size();
  for (const codecs::InputPage& page : pages) {
    const size_t share = spare_bytes * page.bytes.size() / page_bytes;
    spare_bytes -= share;
    page_bytes -= page.bytes.size();
    slots.push_back(
        {static_cast<uint16_t>(1 + share), record.method, slots.size() > first, record.dictionary});
  }
  slots[first].bases = group.bases;
}

void RunBatch::add_record(const Run::Slot& slot, ByteView record) {
  ByteWriter(bytes_).bytes(record);
  Run::Slot& copy = members_.back().run.slots.emplace_back(slot);
  copy.references = copy.dependents = 0;
}

void RunBatch::add_gap() {
  members_.back().run.slots.emplace_back();
}

void RunBatch::write(SegmentWriter& log, Purpose purpose) {
  if (bytes_.empty()) return;
  appended_ = log.append(bytes_, purpose);
  for (auto& [id, run, hooks] : members_) run.position = appended_.position + run.position.offset;
}

void RunBatch::enter_bytes(Ledger& ledger) const {
  if (bytes_.empty()) return;
  ledger.extend_segment(appended_.position + bytes_.size());
  for (const codecs::DictionaryPtr& dictionary : used_) ledger.use_dictionary(*dictionary);
}

void RunBatch::enter_as_new(Ledger& ledger) const {
  for (const auto& [id, run, hooks] : members_) {
    ledger.add_run(id, run);
    if (hooks) ledger.set_hooks(id, hooks->encode());
  }
  enter_bytes(ledger);
}

void RunBatch::enter_as_replacements(Ledger& ledger,
                                     std::span<const Position> old_positions) const {
  DICTFS_ASSERT(old_positions.empty() || old_positions.size() == members_.size());
  enter_bytes(ledger);
  for (size_t i = 0; i < members_.size(); ++i) {
    const auto& [id, run, hooks] = members_[i];
    Run* present = ledger.find_run(id);
    if (present == nullptr) continue;
    if (!old_positions.empty() && present->position != old_positions[i]) continue;
    if (run.slots.empty()) {
      present->effort = std::max(present->effort, run.effort);
      present->is_private = run.is_private;
    } else {
      Run other = run;
      if (!old_positions.empty()) {
        other.effort = present->effort;
        other.is_private = present->is_private;
      }
      if (!take_over_counts(*present, other)) {
        // A dead record never comes back, so what is needed now was there when it was copied.
        DICTFS_ASSERT(old_positions.empty());
        continue;
      }
      // In place, since a base may be in the run itself.
      std::swap(*present, other);
      if (!has_its_bases(ledger, *present, other)) {
        *present = std::move(other);
        continue;
      }
    }
    if (hooks) ledger.set_hooks(id, hooks->encode());
  }
}

}  // namespace dictfs::store
