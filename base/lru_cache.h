#pragma once

#include <cstddef>
#include <list>
#include <memory>
#include <mutex>
#include <unordered_map>

namespace dictfs {

// Keeps the most recently used values up to a total cost, and always the newest. Thread-safe.
template <typename Key, typename Value>
class LruCache {
 public:
  explicit LruCache(size_t capacity) : capacity_(capacity) {}

  // Null if absent.
  std::shared_ptr<Value> find(const Key& key) {
    const std::lock_guard lock(mutex_);
    const auto found = index_.find(key);
    if (found == index_.end()) return nullptr;
    items_.splice(items_.begin(), items_, found->second);
    return found->second->value;
  }

  void insert(const Key& key, std::shared_ptr<Value> value, size_t cost) {
    const std::lock_guard lock(mutex_);
    erase_locked(key);
    items_.push_front({key, std::move(value), cost});
    index_.emplace(key, items_.begin());
    total_cost_ += cost;
    while (total_cost_ > capacity_ && items_.size() > 1) erase_locked(items_.back().key);
  }

  void erase(const Key& key) {
    const std::lock_guard lock(mutex_);
    erase_locked(key);
  }

 private:
  struct Item {
    Key key;
    std::shared_ptr<Value> value;
    size_t cost;
  };

  void erase_locked(const Key& key) {
    const auto found = index_.find(key);
    if (found == index_.end()) return;
    const auto item = found->second;
    total_cost_ -= item->cost;
    index_.erase(found);
    items_.erase(item);
  }

  const size_t capacity_;
  std::mutex mutex_;
  std::list<Item> items_;  // Most recent first.
  std::unordered_map<Key, typename std::list<Item>::iterator> index_;
  size_t total_cost_ = 0;
};

}  // namespace dictfs
