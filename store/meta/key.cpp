#include "store/meta/key.h"

#include <bit>

#include "base/serial.h"
#include "store/common/checksum.h"

namespace dictfs::store {
namespace {

struct TableFacts {
  const char* name;
  size_t key_parts;
};

constexpr std::array<TableFacts, kTableCount> kTables = {{
    {"settings", 1},
    {"inodes", 1},
    {"entries", 2},
    {"chunks", 2},
    {"attributes", 2},
    {"orphans", 1},
    {"history", 4},
    {"snapshots", 1},
    {"runs", 1},
    {"placements", 2},
    {"segments", 1},
    {"dictionaries", 1},
    {"dictionary_bodies", 2},
    {"dedup", 1},
    {"history_index", 4},
    {"hooks", 1},
    {"incoming", 4},
}};

}  // namespace

const char* name_of(Table table) {
  return kTables.at(number(table)).name;
}

size_t key_parts_of(Table table) {
  return kTables.at(number(table)).key_parts;
}

std::optional<Key> Key::successor() const {
  Key next = *this;
  for (size_t i = key_parts_of(table); i-- > 0;) {
    if (++next.parts[i] != 0) return next;
  }
  return std::nullopt;
}

std::string to_string(const Key& key) {
  std::string text = name_of(key.table);
  for (size_t i = 0; i < key_parts_of(key.table); ++i) text += "/" + std::to_string(key.parts[i]);
  return text;
}

std::optional<KeyRange> KeyRange::after(const Key& key) const {
  const auto next = key.successor();
  if (!next || *next > last) return std::nullopt;
  return from(*next);
}

KeyBytes::KeyBytes(const Key& key) {
  for (const uint64_t part : std::span(key.parts).first(key_parts_of(key.table))) {
    const size_t width = divide_up(std::bit_width(part), 8);
    bytes_[size_++] = static_cast<uint8_t>(width);
    for (size_t i = width; i-- > 0;) bytes_[size_++] = static_cast<uint8_t>(part >> 8 * i);
  }
}

Key decode_key(Table table, ByteView bytes) {
  Key key(table);
  ByteReader in(bytes);
  for (uint64_t& part : std::span(key.parts).first(key_parts_of(table))) {
    const ByteView digits = in.bytes(in.byte());
    ByteReader::require(digits.size() <= 8 && (digits.empty() || digits[0] != 0),
                        "stored key is malformed");
    for (const uint8_t digit : digits) part = part << 8 | digit;
  }
  in.expect_end();
  return key;
}

uint32_t row_checksum(Table table, ByteView key, ByteView value) {
  return checksum(value, hash_bytes(key, number(table)));
}

std::optional<ByteView> unseal_value(Table table, ByteView key, ByteView stored) {
  if (stored.size() < kChecksumBytes) return std::nullopt;
  const ByteView value = stored.first(stored.size() - kChecksumBytes);
  const uint64_t expected = ByteReader(stored.last(kChecksumBytes)).fixed(kChecksumBytes);
  if (row_checksum(table, key, value) != expected) return std::nullopt;
  return value;
}

}  // namespace dictfs::store
