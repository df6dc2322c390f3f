#include "store/data/run_batch.h"

#include <algorithm>

#include "store/data/record.h"

namespace dictfs::store {

std::vector<size_t> batch_bounds(std::span<const codecs::PageGroup> groups) {
  std::vector<size_t> bounds = {0};
  for (size_t group = 0, pages = 0; group < groups.size(); ++group) {
    pages += groups[group].pages.size();
    if (pages < kBatchPages && group + 1 < groups.size()) continue;
    bounds.push_back(group + 1);
    pages = 0;
  }
  return bounds;
}

void RunBatch::begin_run(RunId id, uint8_t effort) {
  members_.push_back({id, {.position = {SegmentId::none, bytes_.size()}, .effort = effort}});
}

void RunBatch::add_encoded(const codecs::EncodedPage& page, ByteView payload, size_t page_bytes) {
  Record record{.method = page.method, .page_bytes = page_bytes, .payload = payload};
  if (page.dictionary) {
    record.dictionary = dictionaries_.number_for_storing(*page.dictionary);
    if (std::ranges::count(used_, page.dictionary) == 0) used_.push_back(page.dictionary);
  }
  auto& [id, run] = members_.back();
  const size_t start = bytes_.size();
  record.append_to(bytes_, store_id_, PageRef(id, run.slots.size()));
  run.slots.push_back(
      {static_cast<uint16_t>(bytes_.size() - start), record.method, record.dictionary});
}

void RunBatch::add_record(const Run::Slot& slot, ByteView record) {
  ByteWriter(bytes_).bytes(record);
  members_.back().run.slots.push_back({slot.record_bytes, slot.method, slot.dictionary});
}

void RunBatch::add_gap() {
  members_.back().run.slots.emplace_back();
}

void RunBatch::write(SegmentWriter& log, Purpose purpose) {
  if (bytes_.empty()) return;
  appended_ = log.append(bytes_, purpose);
  for (auto& [id, run] : members_) run.position = appended_.position + run.position.offset;
}

void RunBatch::enter_bytes(Ledger& ledger) const {
  if (bytes_.empty()) return;
  ledger.extend_segment(appended_.position + bytes_.size());
  for (const codecs::DictionaryPtr& dictionary : used_) ledger.use_dictionary(*dictionary);
}

void RunBatch::enter_as_new(Ledger& ledger) const {
  for (const auto& [id, run] : members_) ledger.add_run(id, run);
  enter_bytes(ledger);
}

void RunBatch::enter_as_replacements(Ledger& ledger,
                                     std::span<const Position> old_positions) const {
  DICTFS_ASSERT(old_positions.empty() || old_positions.size() == members_.size());
  enter_bytes(ledger);
  for (size_t i = 0; i < members_.size(); ++i) {
    Run* present = ledger.find_run(members_[i].id);
    if (present == nullptr) continue;
    if (!old_positions.empty() && present->position != old_positions[i]) continue;
    Run replacement = members_[i].run;
    for (size_t slot = 0; slot < present->slots.size(); ++slot) {
      if (!present->is_live(slot)) continue;
      // A dead page never comes back, so what is live now was live when it was copied.
      DICTFS_ASSERT(slot < replacement.slots.size() && replacement.slots[slot].record_bytes > 0);
      replacement.slots[slot].references = present->slots[slot].references;
    }
    *present = std::move(replacement);
  }
}

}  // namespace dictfs::store
