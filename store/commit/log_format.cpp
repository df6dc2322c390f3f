#include "store/commit/log_format.h"

#include <fmt/core.h>

#include <algorithm>

#include "codecs/zstd_api.h"
#include "store/common/checksum.h"
#include "store/meta/database_builder.h"
#include "store/segments/seal.h"

namespace dictfs::store {
namespace {

constexpr size_t kFrameHashBytes = 8;
constexpr size_t kFrameHeaderBytes = kFrameHashBytes + 4;
// A frame holds about a MiB, or one row, and the largest row is a dictionary.
constexpr uint64_t kMaxContentBytes = 2 * codecs::kMaxDictionaryBytes;
// A commit of a few rows is smaller as it is.
constexpr size_t kMinPackedBytes = 128;
constexpr uint8_t kIsPacked = 0x80;
constexpr int kZstdLevel = 3;

LogFrame decode_body(ByteView body) {
  ByteReader in(body);
  const uint8_t head = in.byte();
  LogFrame frame{static_cast<LogFrame::Kind>(head & ~kIsPacked), in.varint()};
  ByteReader::require(frame.kind <= LogFrame::Kind::commit,
                      "a frame of the metadata log is of an unknown kind");
  const ByteView rest = in.rest();
  if ((head & kIsPacked) == 0) {
    frame.content = copy_of(rest);
    return frame;
  }
  const uint64_t length = ZSTD_getFrameContentSize(rest.data(), rest.size());
  ByteReader::require(length <= kMaxContentBytes, "a frame of the metadata log is too long");
  frame.content.resize(length);
  ByteReader::require(
      ZSTD_decompress(frame.content.data(), length, rest.data(), rest.size()) == length,
      "a frame of the metadata log does not decode");
  return frame;
}

}  // namespace

Bytes LogFrame::encode(uint64_t store_id) const {
  const bool packs = content.size() >= kMinPackedBytes;
  Bytes bytes(kFrameHeaderBytes);
  ByteWriter out(bytes);
  out.byte(static_cast<uint8_t>(store::number(kind) | (packs ? kIsPacked : 0)));
  out.varint(number);
  if (packs) {
    const size_t start = bytes.size();
    bytes.resize(start + ZSTD_compressBound(content.size()));
    const size_t length = ZSTD_compress(&bytes[start], bytes.size() - start, content.data(),
                                        content.size(), kZstdLevel);
    if (codecs::zstd_failed(length)) throw std::bad_alloc();
    bytes.resize(start + length);
  } else {
    out.bytes(content);
  }
  put_fixed(MutableBytes(bytes).subspan(kFrameHashBytes, 4), bytes.size() - kFrameHeaderBytes);
  put_fixed(MutableBytes(bytes).first(kFrameHashBytes),
            hash_bytes(ByteView(bytes).subspan(kFrameHashBytes), store_id));
  return bytes;
}

bool LogReader::read(Position at, MutableBytes out) {
  const SegmentName name{at.segment, SegmentKind::metadata};
  if (damage_ == Damage::use_parity && std::exchange(examined_, at.segment) != at.segment) {
    auto image = examine_segment(segments_, store_id_, name);
    mended_ =
        image && image->state == SegmentImage::State::mended ? std::move(image->bytes) : Bytes();
  }
  if (!mended_.empty()) {
    if (at.offset + out.size() > mended_.size()) return false;
    copy_bytes(ByteView(mended_).subspan(at.offset, out.size()), out.data());
    return true;
  }
  try {
    return segments_.read(name, at.offset, out) == out.size();
  } catch (const Error& error) {
    if (!is_damage(error)) throw;
    return false;
  }
}

std::optional<LogFrame> LogReader::frame_at(Position& at) {
  const Position start{at.segment, std::max<uint64_t>(at.offset, kSegmentHeaderBytes)};
  Bytes bytes(kFrameHeaderBytes);
  if (!read(start, bytes)) return std::nullopt;
  ByteReader header(bytes);
  const uint64_t hash = header.fixed(kFrameHashBytes);
  const uint64_t length = header.fixed(4);
  if (length > ZSTD_compressBound(kMaxContentBytes)) return std::nullopt;
  bytes.resize(kFrameHeaderBytes + length);
  if (!read(start, bytes) ||
      hash_bytes(ByteView(bytes).subspan(kFrameHashBytes), store_id_) != hash)
    return std::nullopt;
  LogFrame frame = decode_body(ByteView(bytes).subspan(kFrameHeaderBytes));
  if (frame.number != next_number_.value_or(frame.number)) return std::nullopt;
  at = start + bytes.size();
  next_number_ = frame.number + 1;
  return frame;
}

std::optional<LogFrame> LogReader::next() {
  if (auto frame = frame_at(at_)) return frame;
  Position following{advance(at_.segment), 0};
  auto frame = next_number_ ? frame_at(following) : std::nullopt;
  if (frame) at_ = following;
  return frame;
}

Stamp LogReader::stamp_of(const LogFrame& commit) const {
  Stamp stamp = Stamp::decode(commit.content);
  ByteReader::require(!stamp.is_format_1(), "a commit in the metadata log has no marks");
  stamp.log.end = at_;
  stamp.log.next_frame = commit.number + 1;
  return stamp;
}

void replay_log(SegmentStore& segments, uint64_t store_id, const LogMarks& marks,
                FunctionRef<void(const LogFrame&)> visit) {
  LogReader reader(segments, store_id, {marks.first, 0}, std::nullopt,
                   LogReader::Damage::use_parity);
  while (const auto frame = reader.next()) {
    visit(*frame);
    if (frame->number + 1 == marks.next_frame) return;
  }
  throw Error::corruption(fmt::format("the metadata log, from {} on, is damaged or incomplete",
                                      to_string(SegmentName{marks.first, SegmentKind::metadata})));
}

void build_from_log(SegmentStore& segments, uint64_t store_id, const LogMarks& marks,
                    DatabaseBuilder& builder, const ProgressCallback& progress) {
  Progress frames{.phase = "rebuilding the database", .unit = Progress::Unit::items};
  replay_log(segments, store_id, marks, [&](const LogFrame& frame) {
    if (frame.kind == LogFrame::Kind::commit) return;
    progress(frames);
    ++frames.done;
    ChangeSet rows;
    decode_changes(frame.content, rows);
    for (const auto& [key, value] : rows) builder.set(key, value);
  });
}

std::optional<Bytes> find_row_in_log(SegmentStore& segments, uint64_t store_id,
                                     const LogMarks& marks, const Key& key) {
  std::optional<Bytes> value;
  replay_log(segments, store_id, marks, [&](const LogFrame& frame) {
    if (frame.kind == LogFrame::Kind::commit) return;
    ChangeSet rows;
    decode_changes(frame.content, rows);
    if (const auto found = rows.find(key); !value && found != rows.end())
      value = std::move(found->second);
  });
  return value;
}

std::optional<Stamp> find_last_commit(SegmentStore& segments, uint64_t store_id, SegmentId lowest) {
  const std::vector<SegmentId> ids = segments.list(SegmentKind::metadata);
  std::optional<Stamp> last;
  for (auto id = ids.rbegin(); !last && id != ids.rend() && *id >= lowest; ++id) {
    LogReader reader(segments, store_id, {*id, 0}, std::nullopt, LogReader::Damage::use_parity);
    while (const auto frame = reader.next()) {
      if (frame->kind == LogFrame::Kind::commit) last = reader.stamp_of(*frame);
    }
  }
  return last;
}

}  // namespace dictfs::store
