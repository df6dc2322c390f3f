#include "store/commit/journal_format.h"

#include <algorithm>
#include <array>

#include "store/common/checksum.h"
#include "store/host/layout.h"

namespace dictfs::store {
namespace {

constexpr size_t kPartHashBytes = 8;
constexpr size_t kPartHeaderBytes = 40;
constexpr size_t kAlignment = 8;
constexpr size_t kPartBytes = 512 * kKiB;

enum class EntryKind : uint8_t { rows = 0, page = 1, dropped_page = 2 };

uint64_t aligned(uint64_t length) {
  return divide_up(length, kAlignment) * kAlignment;
}

struct Part {
  uint64_t nonce = 0;
  uint64_t durable_end = 0;
  bool is_last = false;
  Bytes body;

  uint64_t length() const { return kPartHeaderBytes + aligned(body.size()); }
};

class Reader {
 public:
  Reader(File& file, uint64_t store_id, JournalMarks marks)
      : file_(file), store_id_(store_id), marks_(marks) {}

  JournalContents read() {
    find_slots();
    contents_.end = marks_.pages_from;
    while (take_frame()) {
    }
    if (contents_.end < marks_.rows_from) {
      // What became of these pages is not known.
      contents_.pages.clear();
      contents_.damage =
          "the journal is damaged, so data that was written shortly before the last commit is lost";
    } else if (has_later_part()) {
      contents_.damage = "the journal is damaged, so the changes of the last few seconds are lost";
    }
    auto& slots = contents_.slots;
    const auto torn = slots.lower_bound(divide_up(contents_.end, kSlotPayloadBytes));
    for (auto slot = torn; slot != slots.end(); ++slot)
      contents_.torn_slots.push_back(slot->second);
    slots.erase(torn, slots.end());
    return std::move(contents_);
  }

 private:
  // What the disk cannot read counts as damaged.
  bool read_file(uint64_t offset, MutableBytes out) {
    try {
      return file_.read(offset, out) == out.size();
    } catch (const Error& error) {
      if (!is_damage(error)) throw;
      return false;
    }
  }

  void find_slots() {
    std::array<uint8_t, kSlotHeaderBytes> stored{};
    std::array<uint8_t, kSlotHeaderBytes> right{};
    const uint64_t count = file_.size_bytes() / kSlotBytes;
    contents_.unused_from =
        std::max(marks_.pages_from, marks_.rows_from) + count * kSlotBytes + kSlotBytes;
    for (uint64_t place = 0; place < count; ++place) {
      if (!read_file(place * kSlotBytes, stored)) continue;
      const uint64_t sequence = ByteReader(stored).fixed(8);
      put_slot_header(right, store_id_, sequence);
      if (stored != right || sequence < marks_.pages_from / kSlotPayloadBytes) continue;
      contents_.unused_from = std::max(contents_.unused_from, (sequence + 1) * kSlotPayloadBytes);
      if (!contents_.slots.emplace(sequence, place).second) contents_.torn_slots.push_back(place);
    }
    contents_.unused_from = aligned(contents_.unused_from);
  }

  bool read_stream(uint64_t position, MutableBytes out) {
    while (!out.empty()) {
      const auto slot = contents_.slots.find(position / kSlotPayloadBytes);
      const uint64_t offset = position % kSlotPayloadBytes;
      const size_t length = std::min<uint64_t>(out.size(), kSlotPayloadBytes - offset);
      if (slot == contents_.slots.end() ||
          !read_file(slot->second * kSlotBytes + kSlotHeaderBytes + offset, out.first(length))) {
        return false;
      }
      position += length;
      out = out.subspan(length);
    }
    return true;
  }

  std::optional<Part> part_at(uint64_t position) {
    Bytes bytes(kPartHeaderBytes);
    if (!read_stream(position, bytes)) return std::nullopt;
    ByteReader in(bytes);
    const uint64_t hash = in.fixed(kPartHashBytes);
    if (in.fixed(8) != position) return std::nullopt;
    Part part{in.fixed(8), in.fixed(8), in.fixed(4) != 0};
    const uint64_t length = in.fixed(4);
    if (length > contents_.slots.size() * kSlotPayloadBytes) return std::nullopt;
    bytes.resize(kPartHeaderBytes + length);
    const auto body = MutableBytes(bytes).subspan(kPartHeaderBytes);
    if (!read_stream(position + kPartHeaderBytes, body) ||
        hash_bytes(ByteView(bytes).subspan(kPartHashBytes), store_id_) != hash) {
      return std::nullopt;
    }
    part.body = copy_of(body);
    return part;
  }

  bool take_frame() {
    std::vector<Part> parts;
    uint64_t end = contents_.end;
    while (parts.empty() || !parts.back().is_last) {
      std::optional<Part> part = part_at(end);
      if (!part || (!parts.empty() && part->nonce != parts.back().nonce)) return false;
      end += part->length();
      parts.push_back(std::move(*part));
    }
    for (Part& part : parts) take_entries(std::exchange(part.body, {}));
    contents_.end = end;
    return true;
  }

  void take_entries(const Bytes& body) {
    for (ByteReader in(body); !in.done();) {
      const auto entry = static_cast<EntryKind>(in.varint(number(EntryKind::dropped_page)));
      if (entry == EntryKind::rows) {
        const ByteView rows = in.sized_bytes();
        if (contents_.end >= marks_.rows_from) decode_changes(rows, contents_.rows);
        continue;
      }
      const PagePlace place{InodeId{in.varint(kInodeLimit - 1)},
                            PageIndex{in.varint(kMaxFileBytes / kPageBytes - 1)}};
      if (entry == EntryKind::dropped_page) {
        contents_.pages.erase(place);
        continue;
      }
      const auto page = std::make_shared<Page>();
      copy_bytes(in.bytes(in.varint(kPageBytes)), page->data());
      contents_.pages[place] = {page, contents_.end};
    }
  }

  // Looks for a part that was written when more than what has been taken was durable.
  bool has_later_part() {
    Bytes payload(kSlotPayloadBytes);
    for (auto slot = contents_.slots.lower_bound(contents_.end / kSlotPayloadBytes);
         slot != contents_.slots.end(); ++slot) {
      const uint64_t start = slot->first * kSlotPayloadBytes;
      if (!read_stream(start, payload)) continue;
      for (size_t at = 0; at < payload.size(); at += kAlignment) {
        const uint64_t position = start + at - kPartHashBytes;
        if (ByteReader(ByteView(payload).subspan(at)).fixed(8) != position) continue;
        const auto part = position > contents_.end ? part_at(position) : std::nullopt;
        if (part && part->durable_end > contents_.end) return true;
      }
    }
    return false;
  }

  File& file_;
  const uint64_t store_id_;
  const JournalMarks marks_;
  JournalContents contents_;
};

}  // namespace

void put_slot_header(MutableBytes header, uint64_t store_id, uint64_t sequence) {
  put_fixed(header.first(8), sequence);
  put_fixed(header.subspan(8, kPartHashBytes), hash_bytes(header.first(8), store_id));
}

void encode_frame(const Frame& frame, FrameStart start, FunctionRef<void(ByteView)> write) {
  Bytes part;
  part.reserve(std::min(kPartBytes, frame.pages.size() * kPageBytes) + frame.rows.size() +
               2 * kPageBytes);
  part.resize(kPartHeaderBytes);
  ByteWriter out(part);
  const auto end_part = [&](bool is_last) {
    const MutableBytes header = MutableBytes(part).first(kPartHeaderBytes);
    put_fixed(header.subspan(8, 8), start.position);
    put_fixed(header.subspan(16, 8), start.nonce);
    put_fixed(header.subspan(24, 8), start.durable_end);
    put_fixed(header.subspan(32, 4), is_last ? 1 : 0);
    put_fixed(header.subspan(36, 4), part.size() - kPartHeaderBytes);
    put_fixed(header.first(kPartHashBytes),
              hash_bytes(ByteView(part).subspan(kPartHashBytes), start.store_id));
    part.resize(aligned(part.size()));
    write(part);
    start.position += part.size();
    part.resize(kPartHeaderBytes);
  };
  out.varint(number(EntryKind::rows));
  out.sized_bytes(frame.rows);
  for (const BufferedPage& page : frame.pages) {
    if (part.size() >= kPartBytes) end_part(false);
    out.varint(number(page.bytes ? EntryKind::page : EntryKind::dropped_page));
    out.varint(number(page.inode));
    out.varint(number(page.index));
    if (page.bytes) out.sized_bytes(without_trailing_zeros(*page.bytes));
  }
  end_part(true);
}

JournalContents read_journal(File& file, uint64_t store_id, JournalMarks marks) {
  return Reader(file, store_id, marks).read();
}

JournalContents read_journal(Directory& directory, uint64_t store_id, JournalMarks marks) {
  if (directory.size_of(kJournalFile))
    return read_journal(*directory.open(kJournalFile, OpenMode::read), store_id, marks);
  JournalContents contents{.end = marks.rows_from, .unused_from = marks.rows_from};
  if (marks.pages_from < marks.rows_from)
    contents.damage =
        "the journal is missing, and with it data that was written shortly before the last commit";
  return contents;
}

}  // namespace dictfs::store
