#include "store/remote/streams.h"

#include <algorithm>

#include "store/remote/range_cache.h"

namespace dictfs::store::remote {
namespace {

// Several threads write a file's records, and several read them, so the order is rough.
constexpr uint64_t kSlackBytes = 3 * kMiB;
constexpr uint64_t kMinStreamBytes = 64 * kKiB;
// Windows that were compressed together lie mingled, so a long stream jumps between segments too.
constexpr uint64_t kLongStreamBytes = kMiB;
constexpr uint64_t kSlackSegments = 2;
constexpr uint64_t kAheadPerReadByte = 8;
// All streams share this, which leaves the cache room for what they are still reading.
constexpr uint64_t kMaxAheadBytes = RangeCache::kCapacityBytes / 2;
constexpr std::chrono::seconds kActiveLasts{1};

}  // namespace

uint64_t Streams::note_read(Position from, uint64_t length, SegmentId previous) {
  const auto now = Clock::now();
  const auto is_long = [&](const Stream& one) {
    return one.read_bytes >= kLongStreamBytes && now - one.last_use < kActiveLasts;
  };
  const auto is_near = [&](const Stream& known) {
    const auto [lower, higher] = std::minmax(known.next.segment, from.segment);
    if (is_long(known) && number(higher) - number(lower) <= kSlackSegments) return true;
    if (known.next.segment != from.segment)
      return known.read_bytes > 0 && known.next.segment == previous && from.offset < kSlackBytes;
    return from.offset + kSlackBytes >= known.next.offset &&
           from.offset <= known.next.offset + kSlackBytes;
  };
  const Lock lock(mutex_);
  auto* stream = std::ranges::find_if(streams_, is_near);
  const bool follows = stream != streams_.end();
  if (!follows) {
    stream = std::ranges::min_element(streams_, {}, &Stream::last_use);
    *stream = {};
  }
  *stream = {from + length, stream->read_bytes + length, now};
  if (!follows || stream->read_bytes < kMinStreamBytes) return 0;
  const uint64_t long_streams = std::ranges::count_if(streams_, is_long);
  return std::min(kAheadPerReadByte * stream->read_bytes,
                  kMaxAheadBytes / std::max<uint64_t>(long_streams, 1));
}

}  // namespace dictfs::store::remote
