#include "store/segments/segment_reader.h"

#include <algorithm>
#include <utility>

#include "base/log.h"

namespace dictfs::store {

SegmentReader::SegmentReader(SegmentStore& segments, const std::vector<SegmentPatch>& patches)
    : segments_(segments) {
  for (const auto& [at, bytes] : patches) add(at, bytes);
}

void SegmentReader::add(const Position& at, ByteView bytes) {
  const Lock lock(mutex_);
  patches_[at] = copy_of(bytes);
  has_patches_ = true;
}

void SegmentReader::lay_over(SegmentId segment, const SegmentImage& image) {
  for (const uint64_t offset : image.wrong_blocks)
    add({segment, offset}, ByteView(image.bytes).subspan(offset, kPageBytes));
}

void SegmentReader::forget_patches(SegmentId segment) {
  const Lock lock(mutex_);
  patches_.erase(patches_.lower_bound({segment}), patches_.lower_bound({advance(segment)}));
  has_patches_ = !patches_.empty();
}

bool SegmentReader::mend(SegmentId segment, uint64_t store_id) {
  using namespace std::chrono_literals;
  const auto asked = std::chrono::steady_clock::now();
  const Lock mending(mend_mutex_);
  std::erase_if(examined_, [&](const auto& verdict) { return asked > verdict.second.first; });
  if (const auto known = examined_.find(segment); known != examined_.end())
    return known->second.second;
  const auto image = examine_segment(segments_, store_id, {segment});
  const bool mends = image && image->state == SegmentImage::State::mended;
  // A sound one may have been healed since the caller read it.
  const bool is_whole = mends || (image && image->state == SegmentImage::State::sound);
  if (mends) {
    log_warning("{} is damaged; its parity makes up for {} blocks", to_string(SegmentName{segment}),
                image->wrong_blocks.size());
    lay_over(segment, *image);
    const Lock lock(mutex_);
    if (std::ranges::count(mended_, segment) == 0) mended_.push_back(segment);
  }
  // Examining reads the whole segment, so a page that is beyond repair does not do it each time.
  // A mending stands only for those who are waiting now, as new damage may follow at any time.
  examined_[segment] = {std::chrono::steady_clock::now() + (mends ? 0s : 1s), is_whole};
  return is_whole;
}

std::vector<SegmentId> SegmentReader::take_mended() {
  const Lock lock(mutex_);
  return std::exchange(mended_, {});
}

void SegmentReader::read_stored(const Position& from, MutableBytes out, OpenMode mode) {
  if (!out.empty() && segments_.read({from.segment}, from.offset, out, mode) < out.size()) {
    throw Error::corruption("the file is missing or cut short");
  }
}

void SegmentReader::read(const Position& from, MutableBytes out, OpenMode mode) {
  if (!has_patches_) return read_stored(from, out, mode);
  // What is patched is not read, as the disk may be unable to.
  std::vector<std::pair<size_t, size_t>> gaps;
  size_t done = 0;
  {
    const Lock lock(mutex_);
    auto patch = patches_.upper_bound(from);
    if (patch != patches_.begin()) --patch;
    for (; patch != patches_.end() && patch->first < from + out.size(); ++patch) {
      const auto& [at, bytes] = *patch;
      const uint64_t first = std::max(from.offset + done, at.offset);
      const uint64_t end = std::min(from.offset + out.size(), at.offset + bytes.size());
      if (at.segment != from.segment || first >= end) continue;
      gaps.emplace_back(done, first - from.offset - done);
      std::copy_n(&bytes[first - at.offset], end - first, &out[first - from.offset]);
      done = end - from.offset;
    }
  }
  gaps.emplace_back(done, out.size() - done);
  for (const auto& [skip, length] : gaps) read_stored(from + skip, out.subspan(skip, length), mode);
}

}  // namespace dictfs::store
