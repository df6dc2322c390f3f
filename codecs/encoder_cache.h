// Search tables that encoders build from dictionaries. They are several times larger than the
// dictionary and no reader needs them, so they live here, under one budget for the whole process,
// and not in the Dictionary.
#pragma once

#include <cstddef>
#include <functional>
#include <list>
#include <map>
#include <memory>
#include <mutex>

#include "base/bytes.h"
#include "codecs/method.h"

namespace dictfs::codecs {

// Thread-safe.
class EncoderCache {
 public:
  struct Key {
    const Dictionary* dictionary = nullptr;
    MethodId method = MethodId::raw;
    int level = 0;
    auto operator<=>(const Key&) const = default;
  };
  struct Tables {
    std::shared_ptr<const void> handle;  // May point into the dictionary.
    size_t bytes = 0;
  };

  explicit EncoderCache(size_t budget_bytes) : budget_bytes_(budget_bytes) {}
  static EncoderCache& shared();

  // Calls `build`, with no lock held, unless the tables are here already.
  std::shared_ptr<const void> get(const Key& key, const std::function<Tables()>& build);
  void forget(const Dictionary* dictionary);
  size_t held_bytes() const;

 private:
  struct Entry {
    Key key;
    Tables tables;
  };
  using Index = std::map<Key, std::list<Entry>::iterator>;

  Index::iterator erase(Index::iterator position);

  const size_t budget_bytes_;
  mutable std::mutex mutex_;  // Guards all below.
  std::list<Entry> entries_;  // Most recently used first.
  Index index_;
  size_t held_bytes_ = 0;
};

}  // namespace dictfs::codecs
