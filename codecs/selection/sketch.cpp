#include "codecs/selection/sketch.h"

#include <algorithm>
#include <bit>

namespace dictfs::codecs {

Probes::Probes(ByteView page, size_t wanted) {
  if (page.size() < kGramBytes) return;
  const size_t starts = page.size() - kGramBytes + 1;
  // An odd step does not keep hitting one field of fixed-size records.
  const size_t step = (std::max<size_t>(starts / wanted, 2) - 1) | 1;
  places_ = std::min({wanted, kMaxCount, divide_up(starts, step)});
  size_t kept = 0;
  for (size_t i = 0; i < places_; ++i) {
    const uint64_t gram = gram_at(&page[i * step]);
    hashes_[kept] = hash_gram(gram);
    kept += gram != std::rotl(gram, 8) ? 1 : 0;
  }
  kept_ = kept;
}

Sketch::Sketch(ByteView history) {
  constexpr size_t kMinWords = 512;
  history = history.last(std::min(history.size(), kMiB));
  words_.resize(std::max(history.size() / sizeof(uint64_t), kMinWords));
  for (size_t i = 0; i + kGramBytes <= history.size(); ++i) {
    const uint64_t hash = hash_gram(gram_at(&history[i]));
    words_[word_of(hash)] |= bits_of(hash);
  }
  for (size_t i = 0; i < kMinWords; ++i) {
    const float filled = static_cast<float>(std::popcount(words_[i])) / 64;
    false_hit_rate_ += filled * filled / kMinWords;
  }
}

float Sketch::coverage(const Probes& probes) const {
  size_t misses = 0;
  for (const uint64_t hash : probes.hashes()) misses += holds(hash) ? 0 : 1;
  const float absent = static_cast<float>(misses) / std::max(1 - false_hit_rate_, 0.5F);
  const float present = static_cast<float>(probes.hashes().size()) - absent;
  return std::max(present, 0.0F) / static_cast<float>(probes.places());
}

}  // namespace dictfs::codecs
