// The dictionaries that new pages may be encoded against. Leaving the pool only ends that: stored
// pages keep their dictionary through the store.
#pragma once

#include <memory>
#include <mutex>
#include <vector>

#include "codecs/dictionary.h"
#include "codecs/selection/sketch.h"

namespace dictfs::codecs {

struct Candidate {
  explicit Candidate(DictionaryPtr from)
      : dictionary(std::move(from)), sketch(dictionary->history()) {}

  Candidate(const Candidate&) = delete;
  Candidate& operator=(const Candidate&) = delete;
  // Frees the encoders' search tables, though readers may keep the dictionary.
  ~Candidate();

  DictionaryPtr dictionary;
  Sketch sketch;
};

using CandidatePtr = std::shared_ptr<const Candidate>;
using Candidates = std::vector<CandidatePtr>;

// Null stands for no dictionary.
inline const Dictionary* dictionary_of(const Candidate* candidate) {
  return candidate != nullptr ? candidate->dictionary.get() : nullptr;
}

// Thread-safe. Static dictionaries stay until they are removed; the others are bounded in number
// and in bytes.
class CandidatePool {
 public:
  static constexpr size_t kMaxDynamicBytes = 20 * kMiB;

  explicit CandidatePool(size_t max_dynamic_count) : max_dynamic_count_(max_dynamic_count) {}

  // Makes it the most recently used, in place of any other copy of the same dictionary.
  void add(const CandidatePtr& candidate);
  // Does nothing if it has left the pool.
  void touch(const Candidate* candidate);
  // Also removes the catenations that it is part of.
  void remove(DictionaryId id);
  void remove_unnumbered_dynamic();
  // Least recently used first.
  Candidates all() const;

 private:
  bool is_over_limit() const;
  void evict_one();

  const size_t max_dynamic_count_;
  mutable std::mutex mutex_;
  Candidates candidates_;  // Guarded by mutex_.
};

}  // namespace dictfs::codecs
