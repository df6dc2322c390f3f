#include "store/data/hooks.h"

#include <algorithm>
#include <utility>

#include "base/serial.h"
#include "codecs/similar/fingerprint.h"

namespace dictfs::store {
namespace {

constexpr size_t kHookBytes = 4;
constexpr size_t kStoredBytesPerHook = 1536;
// A row of hooks costs about 30 bytes, which must stay a small part of the run, or of what a copy
// of it would take.
constexpr size_t kMinStoredBytes = 2 * kKiB;
constexpr size_t kEnoughPages = 16;

}  // namespace

Hooks Hooks::of(const codecs::PageRun& run, const codecs::EncodedRun& encoded) {
  Hooks hooks;
  if (encoded.payloads.size() < kMinStoredBytes && run.pages.size() < kEnoughPages) return hooks;
  size_t credit_bytes = kStoredBytesPerHook;
  auto page = run.pages.begin();
  for (const codecs::EncodedGroup& group : encoded.groups) {
    credit_bytes = std::min(credit_bytes, kStoredBytesPerHook) + group.payload_bytes;
    for (size_t i = 0; i < group.page_count; ++i, ++page) {
      const codecs::Fingerprint* print = page->fingerprint;
      if (print == nullptr || credit_bytes < kStoredBytesPerHook) continue;
      credit_bytes -= kStoredBytesPerHook;
      // A feature finds copies and near copies alike, but may be common to many runs. The first
      // page's whole hash leads a copy to the right one from its start.
      const bool can_be_base = group.bases.empty() && !print->features().empty();
      if (!can_be_base || hooks.hashes.size() % 16 == 0) hooks.hashes.push_back(print->whole);
      if (can_be_base && std::ranges::count(hooks.hashes, print->features()[0].hash) == 0) {
        hooks.hashes.push_back(print->features()[0].hash);
      }
    }
  }
  return hooks;
}

Hooks Hooks::decode(ByteView value) {
  Hooks hooks;
  hooks.hashes.reserve(value.size() / kHookBytes);
  for (ByteReader in(value); !in.done();) {
    hooks.hashes.push_back(static_cast<uint32_t>(in.fixed(kHookBytes)));
  }
  return hooks;
}

Bytes Hooks::encode() const {
  Bytes value;
  value.reserve(hashes.size() * kHookBytes);
  for (const uint32_t hash : hashes) ByteWriter(value).fixed(hash, kHookBytes);
  return value;
}

void HookTable::add(uint32_t hash, RunId run) {
  const size_t held_bytes = buckets_.size() * sizeof(Bucket);
  if (size_ * sizeof(Entry) * 8 > held_bytes * 3 && 2 * held_bytes <= max_bytes_) grow();
  place({hash, static_cast<uint32_t>(number(run))});
}

void HookTable::place(Entry entry) {
  Bucket& bucket = bucket_of(entry.hash);
  Entry* victim = bucket.data();
  for (Entry& present : bucket) {
    if (present.run != 0 && present.hash == entry.hash) {
      if (static_cast<int32_t>(entry.run - present.run) > 0) present.run = entry.run;
      return;
    }
    if (victim->run != 0 && (present.run == 0 || present.hash > victim->hash)) victim = &present;
  }
  const bool is_free = victim->run == 0;
  ++(is_free ? size_ : dropped_);
  if (is_free || entry.hash < victim->hash) *victim = entry;
}

void HookTable::grow() {
  const auto old = std::exchange(buckets_, std::vector<Bucket>(2 * buckets_.size()));
  size_ = 0;
  for (const Bucket& bucket : old) {
    for (const Entry& entry : bucket) {
      if (entry.run != 0) place(entry);
    }
  }
}

RunId HookTable::find(uint32_t hash, RunId newest) const {
  for (const Entry& entry : buckets_[hash & (buckets_.size() - 1)]) {
    if (entry.run == 0 || entry.hash != hash) continue;
    const uint32_t age = static_cast<uint32_t>(number(newest)) - entry.run;
    return age < number(newest) ? RunId{number(newest) - age} : RunId::none;
  }
  return RunId::none;
}

void HookTable::erase(uint32_t hash) {
  for (Entry& entry : bucket_of(hash)) {
    if (entry.run == 0 || entry.hash != hash) continue;
    entry = {};
    --size_;
  }
}

void HookTable::clear() {
  *this = HookTable(max_bytes_);
}

}  // namespace dictfs::store
