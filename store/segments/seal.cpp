#include "store/segments/seal.h"

#include <algorithm>
#include <cstring>
#include <set>

#include "base/serial.h"
#include "store/common/checksum.h"
#include "store/host/format_file.h"
#include "store/meta/schema.h"
#include "store/segments/parity.h"

namespace dictfs::store {
namespace {

constexpr std::string_view kHeaderMagic = "dictfseg";
constexpr std::string_view kFooterMagic = "dictfend";
constexpr size_t kBlockBytes = 4 * kKiB;
constexpr size_t kFooterHashBytes = 8;

// The damage that a trailer must outlast: one stretch of this length, or this many blocks.
constexpr uint64_t kStretchBytes = 64 * kKiB;
constexpr size_t kScatteredBlocks = 3;
constexpr size_t kFooterCopies = kScatteredBlocks + 1;
// Bounds the memory that an untrusted segment can ask for.
constexpr uint64_t kMaxSegmentBytes = 256 * kMiB;

// The content, padded to a whole block, is cut into data shards. The first is the short one,
// and counts as having zeros before it: there a stretch of damage cannot reach past it into a
// further shard. A footer stands before each of the first three parity shards, and after the last.
struct Shape {
  uint64_t content_bytes = 0;
  uint64_t shard_bytes = 0;
  size_t parity_shards = 0;

  static Shape for_content(uint64_t content_bytes, unsigned percent) {
    for (Shape shape{content_bytes, kBlockBytes};; shape.shard_bytes += kBlockBytes) {
      if (percent > 0) {
        shape.parity_shards =
            std::max({kScatteredBlocks, divide_up(kStretchBytes, shape.shard_bytes) + 1,
                      divide_up(shape.data_shards() * percent, 100)});
      }
      if (shape.shards() <= kMaxShards) return shape;
    }
  }

  size_t data_shards() const { return divide_up(content_bytes, shard_bytes); }
  size_t shards() const { return data_shards() + parity_shards; }
  uint64_t padded_bytes() const { return divide_up(content_bytes, kBlockBytes) * kBlockBytes; }
  uint64_t lead_bytes() const { return data_shards() * shard_bytes - padded_bytes(); }
  uint64_t data_offset(size_t index) const {
    return index == 0 ? 0 : index * shard_bytes - lead_bytes();
  }
  uint64_t parity_offset(size_t index) const {
    return padded_bytes() + index * shard_bytes +
           std::min(index + 1, kFooterCopies - 1) * kBlockBytes;
  }
  uint64_t footer_offset(size_t copy) const {
    if (parity_shards == 0) return padded_bytes();
    return copy + 1 < kFooterCopies ? parity_offset(copy) - kBlockBytes
                                    : parity_offset(parity_shards);
  }
  uint64_t file_bytes() const { return footer_offset(kFooterCopies - 1) + kBlockBytes; }
};

struct Footer {
  Shape shape;
  std::vector<uint32_t> checksums;  // One for each shard.
};

uint64_t seed_of(uint64_t store_id, SegmentName name) {
  return store_id ^ (number(name.id) << 1 | number(name.kind));
}

Bytes encode_footer(const Footer& footer, uint64_t seed) {
  Bytes block;
  ByteWriter out(block);
  out.bytes(as_bytes(kFooterMagic));
  out.fixed(footer.shape.content_bytes, 8);
  out.fixed(footer.shape.shard_bytes, 4);
  out.fixed(footer.shape.parity_shards, 4);
  for (const uint32_t sum : footer.checksums) out.fixed(sum, kChecksumBytes);
  block.resize(kBlockBytes - kFooterHashBytes);
  out.fixed(hash_bytes(block, seed), kFooterHashBytes);
  return block;
}

// Nothing unless `block` is a footer that belongs at `offset`.
std::optional<Footer> parse_footer(ByteView block, uint64_t seed, uint64_t offset) {
  ByteReader in(block);
  if (as_text(in.bytes(kFooterMagic.size())) != kFooterMagic ||
      hash_bytes(block.first(kBlockBytes - kFooterHashBytes), seed) !=
          ByteReader(block.last(kFooterHashBytes)).fixed(kFooterHashBytes)) {
    return std::nullopt;
  }
  Footer footer{{in.fixed(8), in.fixed(4), in.fixed(4)}};
  const Shape& shape = footer.shape;
  if (shape.content_bytes - 1 >= kMaxSegmentBytes || shape.shard_bytes == 0 ||
      shape.shard_bytes % kBlockBytes != 0 || shape.shard_bytes > shape.padded_bytes() ||
      (shape.parity_shards > 0 && shape.parity_shards < kScatteredBlocks) ||
      shape.shards() > kMaxShards || shape.file_bytes() > kMaxSegmentBytes) {
    return std::nullopt;
  }
  for (size_t i = 0; i < shape.shards(); ++i)
    footer.checksums.push_back(static_cast<uint32_t>(in.fixed(kChecksumBytes)));
  for (size_t copy = 0; copy < kFooterCopies; ++copy) {
    if (shape.footer_offset(copy) == offset) return footer;
  }
  return std::nullopt;
}

// Blocks that the disk cannot read become zeros, and are listed in `unreadable`.
void read_what_is_left(SegmentStore& segments, SegmentName name, Bytes& bytes,
                       std::set<uint64_t>& unreadable) {
  bytes.resize(std::min(segments.size_of(name).value_or(0), kMaxSegmentBytes));
  const auto read = [&](uint64_t offset, uint64_t length, OpenMode mode) {
    const auto part = MutableBytes(bytes).subspan(offset, std::min(length, bytes.size() - offset));
    try {
      std::ranges::fill(part.subspan(segments.read(name, offset, part, mode)), 0);
      return true;
    } catch (const Error& error) {
      if (!is_damage(error)) throw;
      std::ranges::fill(part, 0);
      return false;
    }
  };
  const bool is_whole = read(0, bytes.size(), OpenMode::read);
  for (uint64_t offset = 0; !is_whole && offset < bytes.size(); offset += kBlockBytes) {
    if (!read(offset, kBlockBytes, OpenMode::read_scattered)) unreadable.insert(offset);
  }
}

// Mends `bytes`, which have the length that the footer gives, and adds the blocks that it changes
// to `wrong_blocks`. False if too much is lost.
bool mend(Bytes& bytes, const Footer& footer, uint64_t seed, std::set<uint64_t>& wrong_blocks) {
  const Shape& shape = footer.shape;
  const size_t data_shards = shape.data_shards();
  const auto offset_of = [&](size_t i) {
    return i < data_shards ? shape.data_offset(i) : shape.parity_offset(i - data_shards);
  };
  const auto correct = [&](uint64_t offset, ByteView right) {
    for (; !right.empty(); offset += kBlockBytes, right = right.subspan(kBlockBytes)) {
      if (std::memcmp(&bytes[offset], right.data(), kBlockBytes) == 0) continue;
      copy_bytes(right.first(kBlockBytes), &bytes[offset]);
      wrong_blocks.insert(offset);
    }
  };
  Bytes first(shape.lead_bytes());
  ByteWriter(first).bytes(ByteView(bytes).first(shape.data_offset(1)));
  std::vector<MutableBytes> shards;
  std::vector<size_t> lost;
  for (size_t i = 0; i < shape.shards(); ++i) {
    shards.push_back(i == 0 ? first : MutableBytes(bytes).subspan(offset_of(i), shape.shard_bytes));
    if (checksum(shards[i], seed + i) != footer.checksums[i]) lost.push_back(i);
  }
  if (lost.size() > shape.parity_shards) return false;
  std::vector<Bytes> recovered(lost.size(), Bytes(shape.shard_bytes));
  for (size_t i = 0; i < lost.size(); ++i) shards[lost[i]] = recovered[i];
  if (!lost.empty()) recover_shards(shards, data_shards, lost);
  for (const size_t i : lost) {
    if (checksum(shards[i], seed + i) != footer.checksums[i]) return false;
    correct(offset_of(i), shards[i].subspan(i == 0 ? shape.lead_bytes() : 0));
  }
  const Bytes block = encode_footer(footer, seed);
  for (size_t copy = 0; copy < kFooterCopies; ++copy) correct(shape.footer_offset(copy), block);
  return true;
}

Bytes encode_header(uint64_t store_id, SegmentName name, const Uuid& uuid) {
  Bytes header;
  ByteWriter out(header);
  out.bytes(as_bytes(kHeaderMagic));
  out.fixed(kFormatVersion, 2);
  out.fixed(number(name.kind), 2);
  out.fixed(store_id, 8);
  out.fixed(number(name.id), 8);
  out.bytes(uuid.bytes);
  out.fixed(checksum(header, 0), kChecksumBytes);
  DICTFS_ASSERT(header.size() == kSegmentHeaderBytes);
  return header;
}

}  // namespace

Bytes make_segment_header(uint64_t store_id, SegmentName name) {
  return encode_header(store_id, name, Uuid::random());
}

std::optional<SegmentHeader> read_segment_header(SegmentStore& segments, SegmentName name) {
  Bytes stored(kSegmentHeaderBytes);
  segments.read(name, 0, stored);
  ByteReader in(stored);
  in.bytes(kHeaderMagic.size() + 4);
  SegmentHeader header{in.fixed(8)};
  in.fixed(8);
  copy_bytes(in.bytes(header.uuid.bytes.size()), header.uuid.bytes.data());
  return stored == encode_header(header.store_id, name, header.uuid) ? std::optional(header)
                                                                     : std::nullopt;
}

uint64_t sealed_bytes(uint64_t content_bytes, unsigned parity_percent) {
  return Shape::for_content(content_bytes, parity_percent).file_bytes();
}

void seal_segment(File& file, uint64_t store_id, SegmentName name, uint64_t content_bytes,
                  unsigned parity_percent) {
  const uint64_t seed = seed_of(store_id, name);
  Footer footer{Shape::for_content(content_bytes, parity_percent)};
  const Shape& shape = footer.shape;
  ByteReader::require(content_bytes > 0 && file.size_bytes() >= content_bytes,
                      "the segment is cut short");
  file.allocate(shape.file_bytes());

  Bytes trailer(shape.file_bytes() - content_bytes);
  const auto in_trailer = [&](uint64_t offset, size_t length) {
    return MutableBytes(trailer).subspan(offset - content_bytes, length);
  };
  std::vector<MutableBytes> parity;
  for (size_t i = 0; i < shape.parity_shards; ++i)
    parity.push_back(in_trailer(shape.parity_offset(i), shape.shard_bytes));
  ParityEncoder encoder(shape.data_shards(), parity);
  const auto add_checksum = [&](ByteView shard) {
    footer.checksums.push_back(checksum(shard, seed + footer.checksums.size()));
  };
  Bytes shard(shape.shard_bytes);
  for (size_t i = 0; i < shape.data_shards(); ++i) {
    const uint64_t offset = shape.data_offset(i);
    const uint64_t end = std::min(shape.data_offset(i + 1), content_bytes);
    std::ranges::fill(shard, 0);
    try {
      file.read(offset, MutableBytes(shard).subspan(i == 0 ? shape.lead_bytes() : 0, end - offset));
    } catch (const Error& error) {
      throw is_damage(error) ? Error::corruption(error.what()) : error;  // No write has failed.
    }
    if (!parity.empty()) encoder.add(i, shard);
    add_checksum(shard);
  }
  std::ranges::for_each(parity, add_checksum);
  const Bytes block = encode_footer(footer, seed);
  for (size_t copy = 0; !parity.empty() && copy + 1 < kFooterCopies; ++copy) {
    copy_bytes(block, in_trailer(shape.footer_offset(copy), kBlockBytes).data());
  }
  file.write(content_bytes, trailer);
  file.truncate(shape.file_bytes());
  // The last footer says that all before it is there.
  file.sync();
  file.write(shape.footer_offset(kFooterCopies - 1), block);
  file.sync();
}

bool is_sealed(SegmentStore& segments, uint64_t store_id, SegmentName name,
               uint64_t content_bytes) {
  const uint64_t size = segments.size_of(name).value_or(0);
  Bytes block(kBlockBytes);
  if (size < content_bytes + kBlockBytes) return false;
  try {
    segments.read(name, size - kBlockBytes, block, OpenMode::read_scattered);
  } catch (const Error& error) {
    if (!is_damage(error)) throw;
    return false;
  }
  const auto footer = parse_footer(block, seed_of(store_id, name), size - kBlockBytes);
  return footer && footer->shape.file_bytes() == size &&
         footer->shape.content_bytes >= content_bytes;
}

std::optional<SegmentImage> examine_segment(SegmentStore& segments, uint64_t store_id,
                                            SegmentName name, Bytes buffer) {
  const uint64_t seed = seed_of(store_id, name);
  std::set<uint64_t> wrong_blocks;
  read_what_is_left(segments, name, buffer, wrong_blocks);
  const uint64_t stored_bytes = buffer.size();
  const uint64_t whole_bytes = stored_bytes / kBlockBytes * kBlockBytes;
  std::optional<Footer> footer;
  for (uint64_t offset = whole_bytes; !footer && offset > 0;) {
    offset -= kBlockBytes;
    footer = parse_footer(ByteView(buffer).subspan(offset, kBlockBytes), seed, offset);
  }
  if (!footer) return std::nullopt;
  SegmentImage image{.bytes = std::move(buffer), .content_bytes = footer->shape.content_bytes};
  image.bytes.resize(footer->shape.file_bytes());
  if (!mend(image.bytes, *footer, seed, wrong_blocks)) return image;
  for (uint64_t offset = whole_bytes; offset < image.bytes.size(); offset += kBlockBytes)
    wrong_blocks.insert(offset);
  image.wrong_blocks.assign(wrong_blocks.begin(), wrong_blocks.lower_bound(image.bytes.size()));
  const bool is_sound = image.wrong_blocks.empty() && stored_bytes == image.bytes.size();
  image.state = is_sound ? SegmentImage::State::sound : SegmentImage::State::mended;
  return image;
}

void restore_segment(SegmentStore& segments, SegmentName name, const SegmentImage& image) {
  DICTFS_ASSERT(image.state == SegmentImage::State::mended);
  const auto file = segments.open(name);
  for (const uint64_t offset : image.wrong_blocks)
    file->write(offset, ByteView(image.bytes).subspan(offset, kBlockBytes));
  file->truncate(image.bytes.size());
  file->sync();
}

}  // namespace dictfs::store
