#include "store/check/page_check.h"

#include <algorithm>
#include <cerrno>

#include "codecs/similar/fingerprint.h"

namespace dictfs::store::check {
namespace {

constexpr size_t kBatchPages = 4096;

using Overflow = std::unordered_map<uint64_t, uint64_t>;

void count_one(uint16_t& count, Overflow& overflow, PageRef page) {
  if (count < UINT16_MAX) {
    ++count;
  } else {
    ++overflow[page.bits()];
  }
}

uint64_t total_of(uint16_t count, Overflow& overflow, PageRef page) {
  return count + (count == UINT16_MAX ? overflow[page.bits()] : 0);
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
    std::vector<RunReading> batch;
    PageLocator locator(inspection_.rows);
    for (size_t slots = 0; next != order.end() && slots < kBatchPages; ++next) {
      RunReading& reading = batch.emplace_back(RunReading{locator.run(next->second)});
      const Run& run = reading.run;
      slots += run.slots.size() + 1;
      checked.pages += run.slots.size() - std::ranges::count(run.slots, 0, &Run::Slot::references);
      checked.record_bytes += run.live_bytes();
      for (size_t slot = 0; slot < run.slots.size(); ++slot) {
        if (run.is_stored(slot) && !run.slots[slot].follows) {
          locate(locator, {next->second, slot}, reading);
        }
      }
    }
    inspection_.workers.for_each(batch.size(), [&](size_t i) { read_records(batch[i]); });
  }
}

void PageCheck::locate(PageLocator& locator, PageRef first, RunReading& reading) {
  try {
    reading.records.push_back(locator.locate_record(first));
  } catch (const Error& error) {
    if (!is_damage(error)) throw;
    note_damage(reading.run, first, error);
  }
}

void PageCheck::read_records(const RunReading& reading) {
  const Run& run = reading.run;
  Bytes records(run.position_of(run.slots.size()).offset - run.position.offset);
  bool is_read = true;
  try {
    inspection_.segments.read(run.position, records, OpenMode::read);
  } catch (const Error& error) {
    if (!is_damage(error)) throw;
    is_read = false;  // Some records may yet be read one by one.
  }
  RecordReader reader(inspection_.rows.superblock().store_id, inspection_.segments,
                      [this](DictionaryId id) { return dictionaries_.load(id); });
  for (const PageLocation& at : reading.records) {
    const MutableBytes stored = MutableBytes(records).subspan(
        at.record.position.offset - run.position.offset, at.record.bytes);
    try {
      if (!is_read) inspection_.segments.read(at.record.position, stored, OpenMode::read);
      decode(run, at, stored, reader);
    } catch (const Error& error) {
      if (!is_damage(error)) throw;
      note_damage(run, at.page, error);
    }
  }
}

void PageCheck::note_damage(const Run& run, PageRef first, const Error& error) {
  const size_t count = run.slots_of(run.group_of(first.slot())).size();
  for (PageFacts& facts : std::span(find(first), count)) facts.used_bytes = kUnreadable;
  const Position at = run.position_of(first.slot());
  const Lock lock(mutex_);
  Damage& damage = damage_[at.segment];
  ++damage.records;
  if (at.offset < damage.first_offset) damage = {damage.records, at.offset, error.what()};
}

void PageCheck::decode(const Run& run, const PageLocation& at, ByteView stored,
                       RecordReader& reader) {
  require_known(Record::parse(stored, inspection_.rows.superblock().store_id, at.page).method);
  std::array<uint8_t, codecs::kGroupBytes> pages;
  const Record record = reader.decode(at, stored, pages);
  for (size_t i = 0; i < record.page_count; ++i) {
    const PageRef page(at.page.bits() + i);
    const ByteView content = ByteView(pages).subspan(i * kPageBytes, record.page_bytes[i]);
    find(page)->used_bytes = static_cast<uint16_t>(codecs::trim_zeros(content).size());
    const Run::Slot& slot = run.slots[page.slot()];
    if (record.method == slot.method && record.dictionary == slot.dictionary) continue;
    const Lock lock(mutex_);
    true_descriptors_[page.bits()] = {.method = record.method, .dictionary = record.dictionary};
  }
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

// The run calls it dead, but its record may still be there.
void PageCheck::read_if_unread(PageRef page) {
  if (find(page)->used_bytes != kUnread) return;
  PageLocator locator(inspection_.rows);
  RunReading reading{locator.run(page.run())};
  locate(locator, {page.run(), reading.run.group_of(page.slot()).first}, reading);
  read_records(reading);
}

bool PageCheck::add_reference(PageRef page) {
  PageFacts* facts = find(page);
  if (facts == nullptr) return false;
  read_if_unread(page);
  if (facts->used_bytes == kUnreadable) return false;
  count_one(facts->references, many_references_, page);
  return true;
}

void PageCheck::count_dependents() {
  inspection_.each(Table::runs, [&](const Row& row) {
    const Run run = Run::decode(row.value);
    for (size_t slot = 0; slot < run.slots.size(); ++slot) {
      if (run.slots[slot].bases.empty()) continue;
      const std::span group(find({RunId{row.key.parts[0]}, slot}), run.group_of(slot).end - slot);
      // A group that has references could be read, and so could its bases.
      if (std::ranges::none_of(group, &PageFacts::references)) continue;
      run.slots[slot].bases.for_each_page([&](codecs::PageName name) {
        read_if_unread(PageRef(name));
        count_one(find(PageRef(name))->dependents, many_dependents_, PageRef(name));
      });
    }
  });
}

Run PageCheck::mended(RunId id, Run run) {
  size_t wrong_counts = 0;
  size_t wrong_dependents = 0;
  size_t wrong_descriptors = 0;
  const PageFacts* facts = find({id, 0});
  for (size_t index = 0; index < run.slots.size(); ++index, ++facts) {
    Run::Slot& slot = run.slots[index];
    const PageRef page(id, index);
    const uint64_t counted = total_of(facts->references, many_references_, page);
    const uint64_t dependents = total_of(facts->dependents, many_dependents_, page);
    if (facts->used_bytes != kUnreadable) {
      wrong_counts += slot.references != counted ? 1 : 0;
      // Dependents that are lost have been reported, and explain a count that is too high.
      wrong_dependents +=
          slot.dependents < dependents || (slot.dependents > dependents && damage_.empty()) ? 1 : 0;
    }
    if (const auto right = true_descriptors_.find(page.bits()); right != true_descriptors_.end()) {
      wrong_descriptors += slot.references > 0 ? 1 : 0;
      slot.method = right->second.method;
      slot.dictionary = right->second.dictionary;
    }
    slot.references = counted;
    slot.dependents = dependents;
  }
  run.clear_dead_slots();
  if (wrong_dependents > 0) {
    inspection_.note(Kind::count, fmt::format("run {} has the wrong count of dependents for {} of "
                                              "its pages",
                                              number(id), wrong_dependents));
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
