// The Run row of schema.h.
#include <algorithm>
#include <bit>
#include <utility>

#include "store/meta/fields.h"
#include "store/meta/schema.h"

namespace dictfs::store {
namespace {

using codecs::kGroupPages;

// A slot is 16 bits, and then only the fields in which it differs from the one before.
constexpr uint16_t kSlotLengthMask = 0x1fff;
constexpr uint16_t kSlotAfterGap = 0x2000;
constexpr uint16_t kSlotNewDescriptor = 0x4000;
constexpr uint16_t kSlotNewReferences = 0x8000;

constexpr uint8_t kHasFields = 0x80;
constexpr uint64_t kFollowersTag = 1;
constexpr uint64_t kBasesTag = 2;
constexpr uint64_t kDependentsTag = 3;
constexpr uint64_t kPrivateTag = 4;

constexpr uint64_t kQuadLimit = kRunLimit * kRunSlots / kGroupPages;
constexpr const char* kMalformedRun = "stored run is malformed";

void read_slots(ByteReader& in, std::vector<Run::Slot>& slots) {
  slots.reserve(std::min(kRunSlots, in.remaining() / 2));
  Run::Slot state{.references = 1};
  while (!in.done()) {
    const auto head = static_cast<uint16_t>(in.fixed(2));
    if ((head & kSlotAfterGap) != 0) slots.resize(slots.size() + in.byte());
    if ((head & kSlotNewDescriptor) != 0) {
      state.method = codecs::MethodId{in.byte()};
      state.dictionary = DictionaryId{in.varint32()};
    }
    if ((head & kSlotNewReferences) != 0) state.references = in.varint();
    state.record_bytes = head & kSlotLengthMask;
    ByteReader::require(state.record_bytes > 0 && slots.size() < kRunSlots, kMalformedRun);
    slots.push_back(state);
  }
}

void read_links(const Fields& fields, std::vector<Run::Slot>& slots) {
  const auto has_record = [&](size_t slot) {
    return slot < slots.size() && slots[slot].record_bytes > 0;
  };
  for (uint64_t followers = fields.number(kFollowersTag); followers != 0;
       followers &= followers - 1) {
    const size_t slot = std::countr_zero(followers);
    ByteReader::require(slot % kGroupPages != 0 && has_record(slot) && has_record(slot - 1),
                        kMalformedRun);
    slots[slot].follows = true;
  }
  uint64_t quad = 0;
  for (ByteReader in(fields.bytes(kBasesTag)); !in.done();) {
    const uint8_t head = in.byte();
    const size_t slot = head / 2;
    ByteReader::require(has_record(slot) && !slots[slot].follows, kMalformedRun);
    slots[slot].bases = read_bases(in, head % 2 + 1, quad);
  }
  size_t slot = 0;
  for (ByteReader in(fields.bytes(kDependentsTag)); !in.done();) {
    const size_t end = slot + in.byte();
    for (const uint64_t count = in.varint(); slot < end; ++slot) {
      if (count == 0) continue;
      ByteReader::require(has_record(slot), kMalformedRun);
      slots[slot].dependents = count;
    }
  }
}

FieldWriter fields_of(const Run& run) {
  uint64_t followers = 0;
  Bytes bases;
  uint64_t quad = 0;
  size_t dependents_end = 0;
  for (size_t index = 0; index < run.slots.size(); ++index) {
    const Run::Slot& slot = run.slots[index];
    if (slot.follows) followers |= uint64_t{1} << index;
    if (slot.dependents > 0) dependents_end = index + 1;
    if (slot.bases.empty()) continue;
    ByteWriter out(bases);
    out.byte(static_cast<uint8_t>(2 * index + slot.bases.size() - 1));
    write_bases(out, slot.bases, quad);
  }
  Bytes dependents;
  for (size_t first = 0, end = 0; first < dependents_end; first = end) {
    while (end < dependents_end && run.slots[end].dependents == run.slots[first].dependents) ++end;
    ByteWriter(dependents).byte(static_cast<uint8_t>(end - first));
    ByteWriter(dependents).varint(run.slots[first].dependents);
  }
  FieldWriter fields;
  fields.number(kFollowersTag, followers).bytes(kBasesTag, bases).bytes(kDependentsTag, dependents);
  fields.number(kPrivateTag, run.is_private ? 1 : 0);
  return fields;
}

}  // namespace

void write_bases(ByteWriter& out, const codecs::Bases& bases, uint64_t& last_quad) {
  for (size_t i = 0; i < bases.size(); ++i) {
    const auto step = static_cast<int64_t>(bases[i].quad - std::exchange(last_quad, bases[i].quad));
    out.signed_varint(step * (1 << kGroupPages) + bases[i].pages);
  }
}

codecs::Bases read_bases(ByteReader& in, size_t quad_count, uint64_t& last_quad) {
  codecs::Bases bases;
  for (size_t i = 0; i < quad_count; ++i) {
    const int64_t stored = in.signed_varint();
    const auto pages = static_cast<uint8_t>(stored & ((1 << kGroupPages) - 1));
    const int64_t step = stored >> kGroupPages;
    last_quad += static_cast<uint64_t>(step);
    ByteReader::require(i < codecs::Bases::kMaxQuads && pages != 0 && (i == 0 || step != 0) &&
                            last_quad >= kRunSlots / kGroupPages && last_quad < kQuadLimit,
                        "stored list of bases is malformed");
    bases.add({last_quad, pages});
  }
  return bases;
}

Run::Group Run::group_of(size_t slot) const {
  Group group{slot, slot + 1};
  while (slots[group.first].follows) --group.first;
  while (group.end < slots.size() && slots[group.end].follows) ++group.end;
  return group;
}

bool Run::is_stored(size_t slot) const {
  if (slot >= slots.size()) return false;
  return slots[slot].is_needed() || std::ranges::any_of(slots_of(group_of(slot)), &Slot::is_needed);
}

Position Run::position_of(size_t slot) const {
  Position at = position;
  for (const Slot& earlier : std::span(slots).first(slot)) at.offset += earlier.record_bytes;
  return at;
}

uint64_t Run::live_bytes() const {
  uint64_t total = 0;
  for (size_t i = 0; i < slots.size(); ++i) total += is_stored(i) ? slots[i].record_bytes : 0;
  return total;
}

uint64_t Run::dead_base_bytes() const {
  uint64_t total = 0;
  for (size_t i = 0; i < slots.size(); ++i) {
    total += slots[i].references == 0 && is_stored(i) ? slots[i].record_bytes : 0;
  }
  return total;
}

void Run::clear_dead_slots() {
  for (size_t i = 0; i < slots.size(); ++i) {
    if (!is_stored(i))
      slots[i] = {.record_bytes = slots[i].record_bytes, .follows = slots[i].follows};
  }
}

Run Run::decode(ByteView value) {
  ByteReader in(value);
  Run run;
  run.position = {SegmentId{in.varint()}, in.varint(kMaxSegmentOffset)};
  const uint8_t effort = in.byte();
  run.effort = effort & ~kHasFields;
  const Fields fields((effort & kHasFields) != 0 ? in.sized_bytes() : ByteView());
  read_slots(in, run.slots);
  read_links(fields, run.slots);
  run.is_private = fields.number(kPrivateTag, 1) != 0;
  run.clear_dead_slots();
  return run;
}

Bytes Run::encode() const {
  const FieldWriter fields = fields_of(*this);
  Bytes value;
  value.reserve(16 + fields.view().size() + 3 * slots.size());
  ByteWriter out(value);
  out.varint(number(position.segment));
  out.varint(position.offset);
  out.byte(effort | (fields.view().empty() ? 0 : kHasFields));
  if (!fields.view().empty()) out.sized_bytes(fields.view());
  Slot state{.references = 1};
  uint8_t gap = 0;
  for (size_t index = 0; index < slots.size(); ++index) {
    const Slot& slot = slots[index];
    if (slot.record_bytes == 0) {
      ++gap;
      continue;
    }
    const bool new_descriptor =
        (slot.method != state.method || slot.dictionary != state.dictionary) && is_stored(index);
    const bool new_references = slot.references != state.references;
    out.fixed(slot.record_bytes | (gap > 0 ? kSlotAfterGap : 0) |
                  (new_descriptor ? kSlotNewDescriptor : 0) |
                  (new_references ? kSlotNewReferences : 0),
              2);
    if (gap > 0) out.byte(std::exchange(gap, 0));
    if (new_descriptor) {
      out.byte(static_cast<uint8_t>(slot.method));
      out.varint(number(slot.dictionary));
      state = slot;
    }
    if (new_references) out.varint(slot.references);
    state.references = slot.references;
  }
  return value;
}

}  // namespace dictfs::store
