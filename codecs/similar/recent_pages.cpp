#include "codecs/similar/recent_pages.h"

#include <new>
#include <utility>

namespace dictfs::codecs {
namespace {

// A slot is the page's name, four bits of the feature's end, and the low 16 bits of the hash.
constexpr unsigned kEndShift = 16;
constexpr unsigned kNameShift = 20;
constexpr uint64_t kCheckMask = 0xffff;
constexpr PageName kNameLimit = PageName{1} << (64 - kNameShift);
constexpr size_t kMaxProbes = 32;

}  // namespace

uint64_t* RecentPages::probe(const Generation& generation, uint32_t hash) const {
  if (!generation.slots) return nullptr;
  uint64_t* slot = generation.slots.get() + home_of(hash);
  for (const uint64_t* end = slot + kMaxProbes; slot != end; ++slot) {
    if (*slot == 0 || (*slot & kCheckMask) == (hash & kCheckMask)) return slot;
  }
  return nullptr;
}

RecentPages::Generation& RecentPages::newer_with_room() {
  const size_t slot_count = size_t{1} << slots_log_;
  Generation& newer = generations_[0];
  if (newer.used + newer.runs.size() * 8 >= slot_count * 5 / 8) {
    generations_[1] = std::exchange(newer, {});
  }
  if (!newer.slots) {
    newer.slots.reset(static_cast<uint64_t*>(std::calloc(slot_count + kMaxProbes, 8)));
    if (!newer.slots) throw std::bad_alloc();
  }
  return newer;
}

void RecentPages::add(uint32_t hash, PageName page, size_t end) {
  Generation& newer = newer_with_room();
  uint64_t* slot = probe(newer, hash);
  if (slot == nullptr || page >= kNameLimit) return;
  newer.used += *slot == 0 ? 1 : 0;
  *slot = page << kNameShift | end / kEndStep << kEndShift | (hash & kCheckMask);
}

RecentPages::Match RecentPages::find(uint32_t hash) const {
  for (const Generation& generation : generations_) {
    const uint64_t* slot = probe(generation, hash);
    if (slot != nullptr && *slot != 0) {
      return {*slot >> kNameShift, (*slot >> kEndShift) % (kPageBytes / kEndStep) * kEndStep};
    }
  }
  return {};
}

void RecentPages::add_whole(PageName page, const Fingerprint& print) {
  add(print.whole, page, 0);
}

void RecentPages::add_features(PageName page, const Fingerprint& print) {
  for (const Feature& feature : print.features()) add(feature.hash, page, feature.end);
}

PageName RecentPages::find_whole(const Fingerprint& print) const {
  return find(print.whole).page;
}

void RecentPages::prefetch(const Fingerprint& print) const {
  for (const Generation& generation : generations_) {
    if (!generation.slots) continue;
    __builtin_prefetch(generation.slots.get() + home_of(print.whole));
    for (const Feature& feature : print.features()) {
      __builtin_prefetch(generation.slots.get() + home_of(feature.hash));
    }
  }
}

void RecentPages::note_run(uint64_t run) {
  newer_with_room().runs.insert(run);
}

bool RecentPages::has_run(uint64_t run) const {
  return generations_[0].runs.contains(run) || generations_[1].runs.contains(run);
}

}  // namespace dictfs::codecs
