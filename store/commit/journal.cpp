#include "store/commit/journal.h"

#include <algorithm>

#include "store/common/checksum.h"
#include "store/host/layout.h"

namespace dictfs::store {
namespace {

constexpr size_t kHashBytes = 8;
constexpr size_t kHeaderBytes = kHashBytes + 8 + 4 + 4;
constexpr uint64_t kMaxJournalBytes = 8 * kMiB;
constexpr size_t kMaxChangeBytes = 256 * kKiB;
constexpr uint64_t kGrowthBytes = 256 * kKiB;
constexpr uint64_t kHeadroomBytes = 64 * kKiB;
constexpr uint64_t kLeastHeadroomBytes = 16 * kKiB;

struct Frame {
  uint64_t generation;
  uint32_t sequence;
  ByteView body;
};

std::optional<Frame> sound_frame_at(ByteView bytes, uint64_t store_id) {
  if (bytes.size() < kHeaderBytes) return std::nullopt;
  ByteReader in(bytes);
  const uint64_t hash = in.fixed(kHashBytes);
  const uint64_t generation = in.fixed(8);
  const auto sequence = static_cast<uint32_t>(in.fixed(4));
  const uint64_t length = in.fixed(4);
  if (length > in.remaining() ||
      hash_bytes(bytes.subspan(kHashBytes, kHeaderBytes - kHashBytes + length), store_id) != hash) {
    return std::nullopt;
  }
  return Frame{generation, sequence, in.bytes(length)};
}

// Looks for the frame after the one that is due at the start of `rest`.
bool has_later_frame(ByteView rest, const JournalTail& tail) {
  Bytes mark;
  ByteWriter(mark).fixed(tail.generation, 8);
  ByteWriter(mark).fixed(tail.frame_count + 1, 4);
  const std::string_view text = as_text(rest);
  for (size_t at = text.find(as_text(mark), kHashBytes); at != std::string_view::npos;
       at = text.find(as_text(mark), at + 1)) {
    if (sound_frame_at(rest.subspan(at - kHashBytes), tail.store_id)) return true;
  }
  return false;
}

Bytes encode_frame(const JournalTail& tail, std::span<const SegmentPatch> patches,
                   ByteView changes) {
  Bytes frame(kHeaderBytes);
  ByteWriter out(frame);
  out.varint(patches.size());
  for (const auto& [position, bytes] : patches) {
    out.varint(number(position.segment));
    out.varint(position.offset);
    out.sized_bytes(bytes);
  }
  out.bytes(changes);
  const MutableBytes header = MutableBytes(frame).first(kHeaderBytes);
  put_fixed(header.subspan(kHashBytes, 8), tail.generation);
  put_fixed(header.subspan(kHashBytes + 8, 4), tail.frame_count);
  put_fixed(header.last(4), frame.size() - kHeaderBytes);
  put_fixed(header.first(kHashBytes),
            hash_bytes(ByteView(frame).subspan(kHashBytes), tail.store_id));
  return frame;
}

void take_body(ByteView body, JournalContents& contents) {
  ByteReader in(body);
  for (uint64_t count = in.varint(); count > 0; --count) {
    const Position position{SegmentId{in.varint()}, in.varint(UINT32_MAX)};
    contents.patches.push_back({position, copy_of(in.sized_bytes())});
  }
  while (!in.done()) {
    const uint64_t head = in.varint(2 * kTableCount - 1);
    const Key key = decode_key(static_cast<Table>(head / 2), in.sized_bytes());
    contents.changes[key] = head % 2 != 0 ? std::optional(copy_of(in.sized_bytes())) : std::nullopt;
  }
}

}  // namespace

JournalContents parse_journal(ByteView file, uint64_t store_id, uint64_t generation) {
  JournalContents contents{.tail = {store_id, generation}};
  JournalTail& tail = contents.tail;
  std::optional<Frame> frame;
  while ((frame = sound_frame_at(file.subspan(tail.offset), store_id)) &&
         frame->generation == generation && frame->sequence == tail.frame_count) {
    take_body(frame->body, contents);
    ++tail.frame_count;
    tail.offset += kHeaderBytes + frame->body.size();
  }
  if (frame && frame->generation > generation) {
    contents.damage = "the metadata is older than the journal, so its last commit is lost";
  } else if (has_later_frame(file.subspan(tail.offset), tail)) {
    contents.damage = "the journal is damaged, so the changes of the last few seconds are lost";
  }
  return contents;
}

JournalContents read_journal(Directory& directory, uint64_t store_id, uint64_t generation) {
  Bytes file(std::min(directory.size_of(kJournalFile).value_or(0), kMaxJournalBytes));
  if (!file.empty()) file.resize(directory.open(kJournalFile, OpenMode::read)->read(0, file));
  return parse_journal(file, store_id, generation);
}

std::optional<Bytes> encode_journal_changes(const ChangeSet& changes) {
  Bytes bytes;
  ByteWriter out(bytes);
  for (const auto& [key, value] : changes) {
    out.varint(2 * number(key.table) + (value ? 1 : 0));
    out.sized_bytes(KeyBytes(key).view());
    if (value) out.sized_bytes(*value);
    if (bytes.size() > kMaxChangeBytes) return std::nullopt;
  }
  return bytes;
}

bool Journal::append(std::span<const SegmentPatch> patches, ByteView changes) {
  const Bytes frame = encode_frame(tail_, patches, changes);
  const uint64_t end = tail_.offset + frame.size();
  if (end > kMaxJournalBytes) return false;
  if (!health_.watch([&] { return fits([&] { write(frame); }); })) return false;
  health_.watch_sync([&] { file_->sync(); });
  tail_.offset = end;
  ++tail_.frame_count;
  return true;
}

void Journal::open_file() {
  if (file_) return;
  auto file = directory_.open(kJournalFile, OpenMode::write);
  health_.watch_sync([&] { directory_.sync(); });
  written_bytes_ = file->size_bytes();
  file_ = std::move(file);
}

void Journal::write(ByteView frame) {
  open_file();
  file_->write(tail_.offset, frame);
  const uint64_t end = tail_.offset + frame.size();
  written_bytes_ = std::max(written_bytes_, end);
  // Flushing blocks that have been written before spares the host a commit of its own journal. But
  // one frame may be all that is to come.
  if (tail_.frame_count == 0 || written_bytes_ >= end + kHeadroomBytes) return;
  fits([&] {
    file_->write(written_bytes_, Bytes(kGrowthBytes));
    written_bytes_ += kGrowthBytes;
  });
}

void Journal::keep_headroom(Reserve& reserve) {
  fits([&] {
    open_file();
    reserve.spend_on([&] { file_->allocate(tail_.offset + kLeastHeadroomBytes); });
    file_->allocate(tail_.offset + kHeadroomBytes);
  });
}

void Journal::restart(uint64_t generation) {
  tail_ = {tail_.store_id, generation};
}

void Journal::trim() {
  if (written_bytes_ > 0) close();
}

void Journal::close() {
  if (tail_.frame_count > 0 || !file_) return;
  file_->truncate(0);
  written_bytes_ = 0;
}

}  // namespace dictfs::store
