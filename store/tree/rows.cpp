#include "store/tree/rows.h"

#include <algorithm>

#include "store/common/checksum.h"
#include "store/meta/fields.h"

namespace dictfs::store {
namespace {

constexpr unsigned kTypeShift = 12;

// The tags of an inode's optional fields.
constexpr uint64_t kBornTag = 1;
constexpr uint64_t kFlagsTag = 2;

// Settings are stored as 0 for unset, else their number plus one.
template <typename Value>
uint64_t to_field(const std::optional<Value>& value) {
  return value ? static_cast<uint64_t>(*value) + 1 : 0;
}

template <typename Value>
std::optional<Value> from_field(uint64_t field, uint64_t count) {
  ByteReader::require(field <= count, "stored setting is unknown");
  return field == 0 ? std::nullopt : std::optional(static_cast<Value>(field - 1));
}

uint64_t pack(const PolicySettings& settings) {
  return to_field(settings.mode) | to_field(settings.learn) << 3 | to_field(settings.type) << 5;
}

PolicySettings unpack(uint64_t bits) {
  return {.mode = from_field<codecs::Mode>(bits & 7, number(codecs::Mode::archive) + 1),
          .type = from_field<codecs::DataType>(bits >> 5, codecs::kDataTypeCount),
          .learn = from_field<bool>(bits >> 3 & 3, 2)};
}

}  // namespace

void PolicySettings::inherit(const PolicySettings& above) {
  if (!mode) mode = above.mode;
  if (!type) type = above.type;
  if (!learn) learn = above.learn;
}

Inode Inode::decode(ByteView value) {
  ByteReader in(value);
  Inode inode;
  inode.mode = static_cast<uint32_t>(in.fixed(2));
  inode.uid = in.varint32();
  inode.gid = in.varint32();
  inode.links = in.varint32();
  inode.size = in.varint(kMaxFileBytes);
  inode.device = in.varint();
  inode.changed = Timestamp::decode(in, 0);
  inode.modified = Timestamp::decode(in, inode.changed.seconds);
  inode.accessed = Timestamp::decode(in, inode.changed.seconds);
  inode.parent = InodeId{in.varint(kInodeLimit - 1)};
  inode.data_pages = in.varint();
  inode.stored_bytes = in.varint();
  inode.attribute_count = in.varint32();
  inode.settings = unpack(in.varint());
  inode.guessed_type = static_cast<codecs::DataType>(in.varint(codecs::kDataTypeCount - 1));
  const Fields fields = read_text_and_fields(in, inode.link_target);
  if (ByteReader born(fields.bytes(kBornTag)); !born.done()) {
    inode.born = Timestamp::decode(born, inode.changed.seconds);
  }
  inode.flags = static_cast<uint32_t>(fields.number(kFlagsTag, UINT32_MAX));
  return inode;
}

Bytes Inode::encode() const {
  Bytes value;
  value.reserve(64 + link_target.size());
  ByteWriter out(value);
  out.fixed(mode, 2);
  for (const uint64_t field : {uint64_t{uid}, uint64_t{gid}, uint64_t{links}, size, device}) {
    out.varint(field);
  }
  changed.encode(out, 0);
  modified.encode(out, changed.seconds);
  accessed.encode(out, changed.seconds);
  for (const uint64_t field : {number(parent), data_pages, stored_bytes, uint64_t{attribute_count},
                               pack(settings), number(guessed_type)}) {
    out.varint(field);
  }
  Bytes birth;
  if (ByteWriter writer(birth); born) born->encode(writer, changed.seconds);
  write_text_and_fields(out, link_target,
                        FieldWriter().bytes(kBornTag, birth).number(kFlagsTag, flags));
  return value;
}

uint64_t name_hash(uint64_t store_id, std::string_view name) {
  return (hash_bytes(as_bytes(name), store_id) >> 2) + 3;
}

bool is_valid_name(std::string_view name) {
  return !name.empty() && name.size() <= kMaxNameBytes && name != "." && name != ".." &&
         name.find_first_of(std::string_view("/\0", 2)) == std::string_view::npos;
}

Entry Entry::decode(ByteView value) {
  ByteReader in(value);
  Entry entry;
  entry.inode = InodeId{in.varint(kInodeLimit - 1)};
  entry.type = static_cast<uint32_t>(in.varint(S_IFMT >> kTypeShift)) << kTypeShift;
  read_text_and_fields(in, entry.name);
  ByteReader::require(is_valid_name(entry.name), "stored file name is invalid");
  return entry;
}

Bytes Entry::encode() const {
  Bytes value;
  value.reserve(8 + name.size());
  ByteWriter out(value);
  out.varint(number(inode));
  out.varint(type >> kTypeShift);
  out.bytes(as_bytes(name));
  return value;
}

Attribute Attribute::decode(ByteView stored) {
  ByteReader in(stored);
  return {std::string(as_text(in.sized_bytes())), copy_of(in.rest())};
}

Bytes Attribute::encode() const {
  Bytes stored;
  ByteWriter out(stored);
  out.sized_bytes(as_bytes(name));
  out.bytes(value);
  return stored;
}

void Chunk::set(size_t place, PageRef page) {
  DICTFS_ASSERT(place < kChunkPages);
  if (place >= pages_.size()) {
    if (page.is_hole()) return;
    pages_.resize(place + 1);
  }
  pages_[place] = page;
  while (!pages_.empty() && pages_.back().is_hole()) pages_.pop_back();
}

size_t Chunk::data_pages() const {
  return pages_.size() - std::ranges::count(pages_, PageRef());
}

// A chunk is a list of extents: pages that are neighbours both in the file and in their numbers.
Chunk Chunk::decode(ByteView value) {
  ByteReader in(value);
  Chunk chunk;
  uint64_t next = 0;
  while (!in.done()) {
    const uint8_t head = in.byte();
    const size_t count = (head >> 1) + 1;
    const size_t start = chunk.pages_.size() + ((head & 1) != 0 ? in.byte() : 0);
    next += static_cast<uint64_t>(in.signed_varint());
    ByteReader::require(
        start + count <= kChunkPages && next >= kRunSlots && next <= kRunLimit * kRunSlots - count,
        "stored block map is malformed");
    chunk.pages_.resize(start + count);
    for (PageRef& page : std::span(chunk.pages_).last(count)) page = PageRef(next++);
  }
  return chunk;
}

Bytes Chunk::encode() const {
  Bytes value;
  ByteWriter out(value);
  uint64_t next = 0;
  for (size_t end = 0; end < pages_.size();) {
    size_t start = end;
    while (pages_[start].is_hole()) ++start;
    const size_t gap = start - end;
    const uint64_t first = pages_[start].bits();
    for (end = start; end < pages_.size() && pages_[end].bits() == first + (end - start);) ++end;
    out.byte(static_cast<uint8_t>((end - start - 1) << 1 | (gap > 0 ? 1 : 0)));
    if (gap > 0) out.byte(static_cast<uint8_t>(gap));
    out.signed_varint(static_cast<int64_t>(first - next));
    next = first + (end - start);
  }
  return value;
}

namespace history {

Key key(const Key& row, SnapshotId snapshot) {
  return Key(Table::history, row.table, row.parts[0], row.parts[1], snapshot);
}

KeyRange versions(const Key& row, SnapshotId snapshot) {
  return {key(row, snapshot), key(row, SnapshotId{UINT64_MAX})};
}

Key row_of(const Key& history_key) {
  const auto& parts = history_key.parts;
  const auto table = static_cast<Table>(parts[0]);
  ByteReader::require(parts[0] < kTableCount && std::ranges::count(kTreeTables, table) > 0 &&
                          (key_parts_of(table) > 1 || parts[2] == 0),
                      "stored snapshot row is malformed");
  return Key(table, parts[1], parts[2]);
}

Key index_key(const Key& history_key) {
  const auto& parts = history_key.parts;
  return Key(Table::history_index, parts[3], parts[0], parts[1], parts[2]);
}

Key from_index_key(const Key& index_key) {
  const auto& parts = index_key.parts;
  return Key(Table::history, parts[1], parts[2], parts[3], parts[0]);
}

Bytes encode(std::optional<ByteView> value) {
  Bytes stored;
  ByteWriter out(stored);
  out.byte(value ? 1 : 0);
  if (value) out.bytes(*value);
  return stored;
}

std::optional<ByteView> decode(ByteView stored) {
  ByteReader in(stored);
  if (in.varint(1) == 1) return in.rest();
  in.expect_end();
  return std::nullopt;
}

}  // namespace history

}  // namespace dictfs::store
