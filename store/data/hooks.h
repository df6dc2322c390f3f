// A run's hooks are a few hashes from the fingerprints of its pages. A new page that has one of
// them leads to the whole run. They are stored by run, so they are written in order and go with
// their run, and are turned round in memory.
#pragma once

#include <vector>

#include "codecs/window.h"
#include "store/meta/key.h"

namespace dictfs::store {

struct Hooks {
  std::vector<uint32_t> hashes;

  // About one for every 1.5 KiB that the run takes, and none for a run too small to repay a row.
  static Hooks of(const codecs::PageRun& run, const codecs::EncodedRun& encoded);

  static Key key(RunId id) { return Key(Table::hooks, id); }
  static Hooks decode(ByteView value);
  Bytes encode() const;
};

// From a hook to the newest run that has it. Once full it keeps the lowest hashes, which is a
// thinner sample of the whole store. Not thread-safe.
class HookTable {
 public:
  explicit HookTable(size_t max_bytes) : max_bytes_(max_bytes) {}

  void add(uint32_t hash, RunId run);
  // Only 32 bits of a run's number are held, so it is taken to be the nearest up to `newest`.
  // RunId::none if there is none.
  RunId find(uint32_t hash, RunId newest) const;
  void erase(uint32_t hash);
  void clear();
  size_t size() const { return size_; }
  // How many hooks have found no room.
  uint64_t dropped() const { return dropped_; }

 private:
  struct Entry {
    uint32_t hash = 0;
    uint32_t run = 0;  // 0 if the entry is free.
  };
  using Bucket = std::array<Entry, 8>;

  Bucket& bucket_of(uint32_t hash) { return buckets_[hash & (buckets_.size() - 1)]; }
  void place(Entry entry);
  void grow();

  size_t max_bytes_;
  std::vector<Bucket> buckets_ = std::vector<Bucket>(1);
  size_t size_ = 0;
  uint64_t dropped_ = 0;
};

}  // namespace dictfs::store
