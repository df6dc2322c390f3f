#include "store/check/page_check.h"

#include <algorithm>
#include <cerrno>

#include "store/data/record.h"

namespace dictfs::store::check {
namespace {

constexpr size_t kBatchPages = 4096;

size_t length_without_zeros(ByteView page) {
  size_t length = without_trailing_zeros(page).size();
  while (length > 0 && page[length - 1] == 0) --length;
  return length;
}

// A sound record of an unknown method is a newer release's, whose format file has lost its feature
// line. Taking it for damage would have a repair throw the page away.
void require_known(codecs::MethodId method) {
  if (codecs::find_method(method) != nullptr) return;
  throw Error::refused(
      ENOTSUP,
      fmt::format(
          "the store has pages of compression method {}, which this dictfs lacks; upgrade dictfs",
          number(method)));
}

}  // namespace

PageCheck::PageCheck(Inspection& inspection, DictionaryCheck& dictionaries)
    : inspection_(inspection), dictionaries_(dictionaries) {
  std::vector<std::pair<Position, RunId>> order;
  uint64_t total_bytes = 0;
  size_t page_count = 0;
  inspection.each(Table::runs, [&](const Row& row) {
    const Run run = Run::decode(row.value);
    runs_.push_back({RunId{row.key.parts[0]}, page_count, run.slots.size()});
    order.emplace_back(run.position, runs_.back().id);
    page_count += run.slots.size();
    total_bytes += run.live_bytes();
  });
  pages_.resize(page_count);
  std::ranges::sort(order);
  read_all(order, total_bytes);
  for (const auto& [segment, damage] : damage_) {
    inspection.note(
        Kind::segment,
        fmt::format("{} has {} unreadable record{}, the first at byte {}: {}",
                    to_string(SegmentName{segment}), damage.records, damage.records == 1 ? "" : "s",
                    damage.first_offset, damage.first_cause));
  }
}

void PageCheck::read_all(const std::vector<std::pair<Position, RunId>>& order,
                         uint64_t total_bytes) {
  CheckReport::Counts& checked = inspection_.report.checked;
  for (auto next = order.begin(); next != order.end();) {
    inspection_.on_progress({"checking pages", checked.record_bytes, total_bytes});
    std::vector<std::pair<RunId, Run>> batch;
    for (size_t slots = 0; next != order.end() && slots < kBatchPages; ++next) {
      Run run = inspection_.rows.require<Run>(Run::key(next->second));
      slots += run.slots.size() + 1;
      checked.pages += run.slots.size() - std::ranges::count(run.slots, 0, &Run::Slot::references);
      checked.record_bytes += run.live_bytes();
      batch.emplace_back(next->second, std::move(run));
    }
    inspection_.workers.for_each(batch.size(),
                                 [&](size_t i) { read_run(batch[i].first, batch[i].second); });
  }
}

void PageCheck::read_run(RunId id, const Run& run) {
  Scratch scratch;
  Bytes records(run.position_of(run.slots.size()).offset - run.position.offset);
  try {
    inspection_.segments.read(run.position, records, OpenMode::read);
  } catch (const Error& error) {
    if (!is_damage(error)) throw;
    records.clear();  // Some records may yet be read one by one.
  }
  size_t offset = 0;
  for (size_t slot = 0; slot < run.slots.size(); offset += run.slots[slot++].record_bytes) {
    if (!run.is_live(slot)) continue;
    const size_t length = run.slots[slot].record_bytes;
    read_page({id, slot}, run,
              records.empty() ? ByteView() : ByteView(records).subspan(offset, length), scratch);
  }
}

void PageCheck::read_page(PageRef page, const Run& run, ByteView record, Scratch& scratch) {
  const Run::Slot& slot = run.slots[page.slot()];
  try {
    if (record.empty()) {
      scratch.stored.resize(slot.record_bytes);
      inspection_.segments.read(run.position_of(page.slot()), scratch.stored, OpenMode::read);
      record = scratch.stored;
    }
    decode(page, slot, record, scratch);
  } catch (const Error& error) {
    if (!is_damage(error)) throw;
    find(page)->used_bytes = kUnreadable;
    const Position at = run.position_of(page.slot());
    const Lock lock(mutex_);
    Damage& damage = damage_[at.segment];
    ++damage.records;
    if (at.offset < damage.first_offset) damage = {damage.records, at.offset, error.what()};
  }
}

void PageCheck::decode(PageRef page, const Run::Slot& slot, ByteView stored, Scratch& scratch) {
  const Record record = Record::parse(stored, inspection_.rows.superblock().store_id, page);
  require_known(record.method);
  if (record.dictionary == DictionaryId::none) {
    scratch.dictionary.reset();
  } else if (!scratch.dictionary || scratch.dictionary->id() != record.dictionary) {
    scratch.dictionary = dictionaries_.load(record.dictionary);
  }
  record.decode(scratch.dictionary.get(), scratch.page);
  find(page)->used_bytes =
      static_cast<uint16_t>(length_without_zeros(ByteView(scratch.page).first(record.page_bytes)));
  if (record.method == slot.method && record.dictionary == slot.dictionary) return;
  const Lock lock(mutex_);
  true_descriptors_[page.bits()] = {slot.record_bytes, record.method, record.dictionary};
}

PageCheck::PageFacts* PageCheck::find(PageRef page) {
  const auto run = std::ranges::lower_bound(runs_, page.run(), {}, &RunFacts::id);
  if (run == runs_.end() || run->id != page.run() || page.slot() >= run->slot_count) return nullptr;
  return &pages_[run->first_page + page.slot()];
}

size_t PageCheck::used_bytes(PageRef page) {
  const PageFacts* facts = find(page);
  return facts != nullptr && facts->used_bytes <= kPageBytes ? facts->used_bytes : 0;
}

bool PageCheck::add_reference(PageRef page) {
  PageFacts* facts = find(page);
  if (facts == nullptr) return false;
  if (facts->used_bytes == kUnread) {
    // The run calls it dead, but its record may still be there.
    Scratch scratch;
    read_page(page, inspection_.rows.require<Run>(Run::key(page.run())), {}, scratch);
  }
  if (facts->used_bytes == kUnreadable) return false;
  if (facts->references < UINT16_MAX) {
    ++facts->references;
  } else {
    ++many_references_[page.bits()];
  }
  return true;
}

Run PageCheck::mended(RunId id, Run run) {
  size_t wrong_counts = 0;
  size_t wrong_descriptors = 0;
  const PageFacts* facts = find({id, 0});
  for (size_t index = 0; index < run.slots.size(); ++index, ++facts) {
    Run::Slot& slot = run.slots[index];
    const uint64_t page = PageRef(id, index).bits();
    const uint64_t counted =
        facts->references + (facts->references == UINT16_MAX ? many_references_[page] : 0);
    if (slot.references != counted && facts->used_bytes != kUnreadable) ++wrong_counts;
    if (const auto right = true_descriptors_.find(page); right != true_descriptors_.end()) {
      wrong_descriptors += slot.references > 0 ? 1 : 0;
      slot = right->second;
    }
    slot.references = counted;
    if (counted == 0) slot = {slot.record_bytes};
  }
  if (wrong_counts > 0) {
    inspection_.note(Kind::count, fmt::format("run {} has the wrong reference count for {} of its "
                                              "pages",
                                              number(id), wrong_counts));
  }
  if (wrong_descriptors > 0) {
    inspection_.note(Kind::row, fmt::format("run {} has the wrong method or dictionary for {} of "
                                            "its pages",
                                            number(id), wrong_descriptors));
  }
  return run;
}

}  // namespace dictfs::store::check
