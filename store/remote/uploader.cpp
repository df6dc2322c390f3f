#include "store/remote/uploader.h"

#include "store/segments/seal.h"

namespace dictfs::store::remote {
namespace {

// With more parts than these, a segment is uploaded anew in one.
constexpr size_t kMaxPartsOfWhole = 4;
constexpr size_t kMaxPartsOfGrowing = 32;

}  // namespace

Objects Uploader::upload(SegmentId id, std::optional<uint64_t> length_bytes) {
  {
    Lock lock(mutex_);
    while (!claims_.try_emplace(id).second) lock.wait(released_);
  }
  const std::shared_ptr<void> releasing(nullptr, [&](void*) {
    const Lock lock(mutex_);
    claims_.erase(id);
    if (claims_.empty()) idle_buffers_.clear();
    released_.notify_all();
  });
  return upload_claimed(id, length_bytes);
}

Objects Uploader::upload_claimed(SegmentId id, std::optional<uint64_t> length_bytes) {
  StoredSegment known = segments_.stored(id).value_or(StoredSegment());
  const bool has_enough =
      known.is_whole || (length_bytes && total_bytes(known.parts) >= *length_bytes);
  if (has_enough && !known.is_suspect) return known.parts;
  const std::shared_ptr<File> file = segments_.local_file(id);
  if (!file) return known.parts;
  if (known.is_whole) length_bytes.reset();
  if (known.is_suspect ||
      known.parts.size() >= (length_bytes ? kMaxPartsOfGrowing : kMaxPartsOfWhole))
    known.parts.clear();
  if (auto sealed = seal_rest(id, *file, length_bytes, known.parts)) {
    {
      const Lock lock(mutex_);
      claims_[id] = sealed->object.id;
    }
    vault_.put(*sealed);
    known.parts.push_back(sealed->object);
    uploaded_bytes_ += sealed->object.bytes;
    const Lock lock(mutex_);
    idle_buffers_.push_back(std::move(sealed->bytes));
  }
  segments_.note_uploaded(id, {known.parts, !length_bytes});
  return known.parts;
}

Bytes Uploader::take_buffer(uint64_t plain_bytes) {
  Bytes buffer;
  {
    const Lock lock(mutex_);
    if (!idle_buffers_.empty()) {
      buffer.swap(idle_buffers_.back());
      idle_buffers_.pop_back();
    }
  }
  const uint64_t needed = Vault::sealed_size(plain_bytes);
  if (buffer.capacity() < needed) {
    buffer = Bytes();
    buffer.reserve(divide_up(needed, kMiB) * kMiB);  // The next segment may be a little larger.
  }
  return buffer;
}

std::optional<Vault::Sealed> Uploader::seal_rest(SegmentId id, File& file,
                                                 std::optional<uint64_t> length_bytes,
                                                 Objects& kept) {
  auto image = length_bytes ? std::nullopt
                            : examine_segment(segments_.folder(), store_id_, {id},
                                              take_buffer(file.size_bytes()));
  if (image && image->state != SegmentImage::State::beyond_repair) {
    Bytes& bytes = image->bytes;
    if (image->state == SegmentImage::State::mended || total_bytes(kept) >= bytes.size())
      kept.clear();
    bytes.erase(bytes.begin(), bytes.begin() + static_cast<ptrdiff_t>(total_bytes(kept)));
    return vault_.seal(std::move(bytes));
  }
  image.reset();
  const uint64_t from = total_bytes(kept);
  const uint64_t length = std::max(from, length_bytes.value_or(file.size_bytes())) - from;
  Bytes bytes = take_buffer(length);
  bytes.resize(length);
  bytes.resize(file.read(from, bytes));
  return bytes.empty() ? std::nullopt : std::optional(vault_.seal(std::move(bytes)));
}

std::vector<ObjectId> Uploader::under_way() {
  std::vector<ObjectId> ids;
  const Lock lock(mutex_);
  for (const auto& [segment, id] : claims_) ids.push_back(id);
  return ids;
}

}  // namespace dictfs::store::remote
