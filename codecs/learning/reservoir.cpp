#include "codecs/learning/reservoir.h"

#include <algorithm>

namespace dictfs::codecs {

size_t Reservoir::add(const SourcePage& page) {
  const auto earlier = std::find_if(samples_.rbegin(), samples_.rend(), [&](const Sample& sample) {
    return sample.file == page.file && sample.index == page.index;
  });
  size_t replaced_bytes = 0;
  if (earlier != samples_.rend()) {
    replaced_bytes = earlier->bytes->size();
    samples_.erase(std::next(earlier).base());
  }
  samples_.push_back({page.file, page.index, std::make_shared<Bytes>(copy_of(page.bytes))});
  held_bytes_ = held_bytes_ + page.bytes.size() - replaced_bytes;
  while (held_bytes_ > kMaxBytes || samples_.size() > kMaxPages) {
    held_bytes_ -= samples_.front().bytes->size();
    samples_.pop_front();
  }
  return page.bytes.size() - std::min(replaced_bytes, page.bytes.size());
}

std::vector<SourcePage> Reservoir::pages() const {
  std::vector<SourcePage> pages;
  pages.reserve(samples_.size());
  for (const Sample& sample : samples_) pages.push_back({*sample.bytes, sample.file, sample.index});
  return pages;
}

}  // namespace dictfs::codecs
