#include "codecs/selection/candidate_pool.h"

#include <algorithm>

#include "codecs/encoder_cache.h"

namespace dictfs::codecs {
namespace {

bool is_dynamic(const CandidatePtr& candidate) {
  return candidate->dictionary->kind() != DictionaryKind::fixed;
}

bool is_unnumbered_dynamic(const CandidatePtr& candidate) {
  return is_dynamic(candidate) && candidate->dictionary->id() == DictionaryId::none;
}

// A plan that still holds a candidate has pages on their way to the store that may need it.
bool is_unneeded(const CandidatePtr& candidate) {
  return is_unnumbered_dynamic(candidate) && candidate.use_count() == 1;
}

}  // namespace

Candidate::~Candidate() {
  EncoderCache::shared().forget(dictionary.get());
}

void CandidatePool::add(const CandidatePtr& candidate) {
  const std::lock_guard lock(mutex_);
  const DictionaryId id = candidate->dictionary->id();
  std::erase_if(candidates_, [&](const CandidatePtr& other) {
    return other->dictionary == candidate->dictionary ||
           (id != DictionaryId::none && other->dictionary->id() == id);
  });
  // The caller keeps a second reference, so the newcomer does not count as unneeded.
  candidates_.push_back(candidate);
  while (is_over_limit()) evict_one();
}

void CandidatePool::touch(const Candidate* candidate) {
  const std::lock_guard lock(mutex_);
  const auto found = std::ranges::find(candidates_, candidate, &CandidatePtr::get);
  if (found != candidates_.end()) std::rotate(found, found + 1, candidates_.end());
}

void CandidatePool::remove(DictionaryId id) {
  if (id == DictionaryId::none) return;
  const auto has_id = [id](const DictionaryPtr& dictionary) { return dictionary->id() == id; };
  const std::lock_guard lock(mutex_);
  std::erase_if(candidates_, [&](const CandidatePtr& candidate) {
    return has_id(candidate->dictionary) ||
           std::ranges::any_of(candidate->dictionary->parts(), has_id);
  });
}

void CandidatePool::remove_unnumbered_dynamic() {
  const std::lock_guard lock(mutex_);
  std::erase_if(candidates_, is_unnumbered_dynamic);
}

Candidates CandidatePool::all() const {
  const std::lock_guard lock(mutex_);
  return candidates_;
}

bool CandidatePool::is_over_limit() const {
  size_t count = 0;
  size_t bytes = 0;
  for (const CandidatePtr& candidate : candidates_) {
    if (!is_dynamic(candidate)) continue;
    ++count;
    bytes += candidate->dictionary->content().size() + candidate->sketch.memory_bytes();
  }
  return count > max_dynamic_count_ || bytes > kMaxDynamicBytes;
}

void CandidatePool::evict_one() {
  auto victim = std::ranges::find_if(candidates_, is_unneeded);
  if (victim == candidates_.end()) victim = std::ranges::find_if(candidates_, is_dynamic);
  candidates_.erase(victim);
}

}  // namespace dictfs::codecs
