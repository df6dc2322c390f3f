#include "store/commit/format1_journal.h"

#include <algorithm>

#include "store/common/checksum.h"
#include "store/host/layout.h"

namespace dictfs::store::format1 {
namespace {

constexpr size_t kHashBytes = 8;
constexpr size_t kHeaderBytes = kHashBytes + 8 + 4 + 4;
constexpr uint64_t kMaxJournalBytes = 8 * kMiB;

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

void take_body(ByteView body, JournalContents& contents) {
  ByteReader in(body);
  for (uint64_t count = in.varint(); count > 0; --count) {
    const Position position{SegmentId{in.varint()}, in.varint(UINT32_MAX)};
    contents.patches.push_back({position, copy_of(in.sized_bytes())});
  }
  decode_changes(in.rest(), contents.changes);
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

}  // namespace dictfs::store::format1
