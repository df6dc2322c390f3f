#include "store/backup/page_sender.h"

#include <algorithm>
#include <bit>

#include "store/backup/plain_pages.h"
#include "store/engine.h"

namespace dictfs::store {
namespace {

// An incremental stream carries a dictionary only for records of this many times its size. It saves
// them a third at best.
constexpr uint64_t kDictionaryPayback = 2;

// Calls visit(group) for each stored group that has one of the slots.
template <typename Visit>
void for_each_group(const Run& run, SlotSet slots, const Visit& visit) {
  for (size_t slot = 0; slot < run.slots.size();) {
    const Run::Group group = run.group_of(slot);
    if ((slot_range(group.first, group.end) & slots) != 0 && run.is_stored(slot)) visit(group);
    slot = group.end;
  }
}

void add_bases(const Run& run, SlotSet slots, PageSet& bases) {
  for_each_group(run, slots, [&](Run::Group group) {
    run.slots[group.first].bases.for_each_page(
        [&](codecs::PageName name) { bases[PageRef(name).run()] |= slot_of(PageRef(name)); });
  });
}

// Runs `work`, and returns the text of the damage that ended it, if any.
std::optional<std::string> damage_of(FunctionRef<void()> work) {
  try {
    work();
    return std::nullopt;
  } catch (const Error& error) {
    if (!is_damage(error)) throw;
    return error.what();
  }
}

}  // namespace

PageSender::Parcel PageSender::open_parcel(RunId id) {
  Parcel parcel{id};
  // The pages of a run whose row is damaged are named when they fail to be read.
  damage_of([&] {
    MetadataReader reader(*store_.engine().metadata);
    parcel.run = reader.find<Run>(Run::key(id)).value_or(Run());
    parcel.hooks = copy_of(reader.get(Hooks::key(id)).value_or(ByteView()));
  });
  return parcel;
}

PageSet PageSender::undelivered(const PageSet& pages) const {
  PageSet rest;
  for (const auto& [id, slots] : pages) {
    const auto state = runs_.find(id);
    const SlotSet assumed = state == runs_.end() ? 0 : state->second.assumed;
    const SlotSet left = slots & ~assumed & ~search_->found_slots(id);
    if (left != 0) rest[id] = left;
  }
  return rest;
}

void PageSender::plan(ParentSearch search, const ProgressCallback& progress) {
  search_.emplace(std::move(search));
  PageSet pages;
  for (const auto& [id, state] : runs_) pages[id] = state.wanted;
  search_->find(undelivered(pages), progress);
  pages = undelivered(pages);
  PageSet bases;
  for (const auto& [id, slots] : pages) add_bases(open_parcel(id).run, slots, bases);
  search_->find(undelivered(bases), progress);
  for (const auto& [id, slots] : undelivered(bases)) pages[id] |= slots;
  choose_dictionaries(pages);
}

// The receiver may have recompressed its pages, so no dictionary is sure to be there.
void PageSender::choose_dictionaries(const PageSet& pages) {
  std::map<DictionaryId, uint64_t> record_bytes;
  for (const auto& [id, slots] : pages) {
    const Run run = open_parcel(id).run;
    for_each_group(run, slots, [&](Run::Group group) {
      for (const Run::Slot& slot : run.slots_of(group))
        record_bytes[slot.dictionary] += slot.record_bytes;
    });
  }
  record_bytes.erase(DictionaryId::none);
  MetadataReader reader(*store_.engine().metadata);
  const auto info_of = [&](DictionaryId id) {
    return reader.find<DictionaryInfo>(DictionaryInfo::key(id)).value_or(DictionaryInfo());
  };
  for (const auto& [id, bytes] : record_bytes) {
    const DictionaryInfo info = info_of(id);
    uint64_t cost = info.packed_bytes;
    for (const DictionaryId part : info.parts) cost += info_of(part).packed_bytes;
    if (bytes < kDictionaryPayback * cost) dictionaries_[id] = false;
  }
}

void PageSender::write_dictionary(const codecs::Dictionary& dictionary) {
  if (std::exchange(dictionaries_[dictionary.id()], true)) return;
  Bytes content;
  ByteWriter out(content);
  for (const uint64_t field : {number(dictionary.id()), number(dictionary.kind()),
                               number(dictionary.type()), uint64_t{dictionary.parts().size()}}) {
    out.varint(field);
  }
  for (const codecs::DictionaryPtr& part : dictionary.parts()) out.varint(number(part->id()));
  if (dictionary.parts().empty()) {
    Bytes body;
    damage_of([&] {
      MetadataReader reader(*store_.engine().metadata);
      body = copy_of(reader.get(DictionaryInfo::body_key(dictionary.id())).value_or(ByteView()));
    });
    out.bytes(body.empty() ? dictionary.pack() : body);
  }
  out_.write(stream::Kind::dictionary, content);
}

bool PageSender::send_dictionary(DictionaryId id) {
  if (id == DictionaryId::none) return true;
  if (const auto known = dictionaries_.find(id); known != dictionaries_.end()) return known->second;
  codecs::DictionaryPtr dictionary;
  if (damage_of([&] { dictionary = store_.dictionary(id); })) return dictionaries_[id] = false;
  for (const codecs::DictionaryPtr& part : dictionary->parts()) write_dictionary(*part);
  write_dictionary(*dictionary);
  return true;
}

// First tells the receiver which of the run's pages it has already, and where.
SlotSet PageSender::delivered(RunId id) {
  RunState& state = runs_[id];
  for (; checks_assumed_ && state.assumed != 0; state.assumed &= state.assumed - 1) {
    const PageRef page(id, std::countr_zero(state.assumed));
    Page bytes;
    if (!damage_of([&] { read_stored_page(store_.engine(), page, bytes); }))
      state.delivered |= slot_of(page);
  }
  state.delivered |= std::exchange(state.assumed, 0);
  if (!search_ || search_->found_slots(id) == 0) return state.delivered;
  state.delivered |= search_->found_slots(id);
  Bytes content;
  ByteWriter out(content);
  out.varint(number(id));
  for (const HeldExtent& one : search_->take(id)) {
    for (const uint64_t field : {uint64_t{one.first_slot}, uint64_t{one.count}, number(one.inode),
                                 number(one.first_page)}) {
      out.varint(field);
    }
  }
  out_.write(stream::Kind::held, content);
  return state.delivered;
}

bool PageSender::pack_as_stored(Parcel& parcel, Run::Group group, ByteView stored) {
  const PageRef first(parcel.id, group.first);
  Record record;
  if (damage_of([&] { record = Record::parse(stored, store_.engine().format.store_id, first); }))
    return false;
  bool is_usable = record.page_count == group.end - group.first;
  record.bases.for_each_page([&](codecs::PageName name) {
    is_usable = is_usable && (delivered(PageRef(name).run()) & slot_of(PageRef(name))) != 0;
  });
  if (!is_usable || !send_dictionary(record.dictionary)) return false;
  record.append_to(parcel.records[group.first], 0, first);
  runs_[parcel.id].delivered |= slot_range(group.first, group.end);
  return true;
}

void PageSender::pack_anew(Parcel& parcel, SlotSet slots) {
  Bytes pages;
  for (size_t slot = 0; slot < kRunSlots; ++slot) {
    const PageRef page(parcel.id, slot);
    Page bytes;
    bool is_read = (slots & slot_of(page)) != 0 && !damage_.contains(page.bits());
    if (is_read) {
      const auto damage = damage_of([&] { read_stored_page(store_.engine(), page, bytes); });
      if (damage) damage_[page.bits()] = *damage;
      is_read = !damage;
    }
    if (is_read) ByteWriter(pages).bytes(bytes);
    if (pages.empty() || (is_read && (slot + 1) % codecs::kGroupPages != 0)) continue;
    const size_t end = is_read ? slot + 1 : slot;
    const size_t first = end - pages.size() / kPageBytes;
    for (const OwnedRecord& record : encode_plainly(first, std::exchange(pages, {}))) {
      record.whole().append_to(parcel.records[record.first_slot], 0,
                               {parcel.id, record.first_slot});
    }
    runs_[parcel.id].delivered |= slot_range(first, end);
  }
}

// Packs those of the slots whose groups have bases, or those whose groups have none.
void PageSender::pack(Parcel& parcel, SlotSet slots, bool with_bases) {
  const Run& run = parcel.run;
  std::vector<Run::Group> groups;
  for_each_group(run, slots & ~delivered(parcel.id), [&](Run::Group group) {
    if (run.slots[group.first].bases.empty() != with_bases) groups.push_back(group);
  });
  if (groups.empty()) return;
  const Position start = run.position_of(groups.front().first);
  const auto offset_of_slot = [&](size_t slot) {
    return run.position_of(slot).offset - start.offset;
  };
  Bytes stored(offset_of_slot(groups.back().end));
  // Whatever was not read fails its checksum.
  damage_of([&] { store_.engine().segments.read(start, stored, OpenMode::read); });
  SlotSet failed = 0;
  for (const Run::Group group : groups) {
    const size_t offset = offset_of_slot(group.first);
    if (!pack_as_stored(parcel, group,
                        ByteView(stored).subspan(offset, offset_of_slot(group.end) - offset))) {
      failed |= slot_range(group.first, group.end);
    }
  }
  pack_anew(parcel, failed & slots & ~delivered(parcel.id));
}

void PageSender::write(const Parcel& parcel) {
  if (parcel.records.empty()) return;
  Bytes content;
  ByteWriter out(content);
  out.varint(number(parcel.id));
  out.byte(parcel.run.effort);
  out.byte(parcel.run.is_private ? 1 : 0);
  out.sized_bytes(parcel.hooks);
  for (const auto& [slot, record] : parcel.records) {
    out.varint(slot);
    out.sized_bytes(record);
  }
  out_.write(stream::Kind::run, content);
}

// Returns the bases that are in the parcel's own run. A base has no bases, so this goes no deeper.
SlotSet PageSender::send_bases(const Parcel& parcel, SlotSet slots) {
  PageSet bases;
  add_bases(parcel.run, slots, bases);
  for (const auto& [id, needed] : bases) {
    if (id == parcel.id || (needed & ~delivered(id)) == 0) continue;
    Parcel other = open_parcel(id);
    pack(other, needed | runs_[id].wanted, false);
    write(other);
  }
  return bases[parcel.id];
}

std::optional<std::string> PageSender::deliver(PageRef page) {
  const RunId id = page.run();
  if ((delivered(id) & slot_of(page)) != 0) return std::nullopt;
  if (!damage_.contains(page.bits())) {
    Parcel parcel = open_parcel(id);
    const SlotSet slots = (runs_[id].wanted | slot_of(page)) & ~delivered(id);
    pack(parcel, slots | send_bases(parcel, slots), false);
    pack(parcel, slots, true);
    pack_anew(parcel, slots & ~delivered(id));
    write(parcel);
  }
  if ((delivered(id) & slot_of(page)) != 0) return std::nullopt;
  return damage_.at(page.bits());
}

}  // namespace dictfs::store
