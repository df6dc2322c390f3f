#include "codecs/encoder_cache.h"

#include <limits>

namespace dictfs::codecs {

EncoderCache& EncoderCache::shared() {
  constexpr size_t kBudgetBytes = 56 * kMiB;
  // Never destroyed: a dictionary with static lifetime calls forget() after main() has returned.
  static auto* const cache = new EncoderCache(kBudgetBytes);
  return *cache;
}

std::shared_ptr<const void> EncoderCache::get(const Key& key,
                                              const std::function<Tables()>& build) {
  {
    const std::lock_guard lock(mutex_);
    if (const auto found = index_.find(key); found != index_.end()) {
      entries_.splice(entries_.begin(), entries_, found->second);
      return found->second->tables.handle;
    }
  }
  const Tables tables = build();
  const std::lock_guard lock(mutex_);
  if (index_.contains(key)) return tables.handle;
  entries_.push_front({key, tables});
  index_.emplace(key, entries_.begin());
  held_bytes_ += tables.bytes;
  while (held_bytes_ > budget_bytes_ && entries_.size() > 1) {
    erase(index_.find(entries_.back().key));
  }
  return tables.handle;
}

void EncoderCache::forget(const Dictionary* dictionary) {
  const std::lock_guard lock(mutex_);
  auto position = index_.lower_bound({dictionary, MethodId::raw, std::numeric_limits<int>::min()});
  while (position != index_.end() && position->first.dictionary == dictionary) {
    position = erase(position);
  }
}

size_t EncoderCache::held_bytes() const {
  const std::lock_guard lock(mutex_);
  return held_bytes_;
}

EncoderCache::Index::iterator EncoderCache::erase(Index::iterator position) {
  held_bytes_ -= position->second->tables.bytes;
  entries_.erase(position->second);
  return index_.erase(position);
}

}  // namespace dictfs::codecs
