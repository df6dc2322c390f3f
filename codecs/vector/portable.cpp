// The kernels in plain C++: the reference for the other sets, and the only one off x86-64.
#include <array>
#include <bit>
#include <cstring>

#include "codecs/vector/kernel_sets.h"
#include "codecs/vector/words.h"

namespace dictfs::codecs {
namespace {

// Byte-wide counters let the compiler use the baseline vector instructions.
size_t survey(ByteView records, RecordFacts* facts) {
  size_t changes = 0;
  for (size_t at = 0; at < records.size(); at += kRecordBytes) {
    const uint8_t* record = records.data() + at;
    uint8_t nonzero = 0;
    uint8_t top_bits = 0;
    uint8_t record_changes = 0;
    for (size_t i = 0; i < kRecordBytes; ++i) {
      nonzero += record[i] != 0 ? 1 : 0;
      top_bits += record[i] >> 7;
      record_changes += record[i] != record[i + 1] ? 1 : 0;
    }
    *facts++ = {nonzero, top_bits};
    changes += record_changes;
  }
  return changes;
}

size_t remove_value(ByteView records, uint8_t value, uint8_t* bitmap, uint8_t* rest) {
  size_t kept = 0;
  for (size_t at = 0; at < records.size(); at += 8) {
    unsigned bits = 0;
    for (unsigned i = 0; i < 8; ++i) {
      const uint8_t byte = records[at + i];
      const unsigned equal = byte == value ? 1 : 0;
      bits |= equal << i;
      rest[kept] = byte;
      kept += 1 - equal;
    }
    *bitmap++ = static_cast<uint8_t>(bits);
  }
  return kept;
}

// Puts successive values where `places` has 1 bits and `fill` elsewhere. Returns how many it took.
size_t expand(uint64_t places, const uint8_t* values, uint8_t fill, uint8_t* record) {
  if (places == UINT64_MAX) {
    std::memcpy(record, values, kRecordBytes);
    return kRecordBytes;
  }
  std::memset(record, fill, kRecordBytes);
  size_t taken = 0;
  for (; places != 0; places &= places - 1) record[std::countr_zero(places)] = values[taken++];
  return taken;
}

void restore_value(const uint8_t* bitmap, uint8_t value, const uint8_t* rest,
                   MutableBytes records) {
  for (size_t at = 0; at < records.size(); at += kRecordBytes) {
    rest += expand(~load_word(bitmap + at / 8), rest, value, &records[at]);
  }
}

size_t count_bits(ByteView words) {
  size_t count = 0;
  for (size_t at = 0; at < words.size(); at += kWordBytes) {
    count += count_ones(load_word(&words[at]));
  }
  return count;
}

constexpr uint64_t kEvery16Bits = 0x0001000100010001;
constexpr uint64_t kEvery32Bits = 0x0000000100000001;

// Closes the gaps between eight fields of `width` bits that stand one in each byte.
uint64_t join_fields(uint64_t word, unsigned width) {
  const uint64_t bytes = kEvery16Bits * 0xff;
  word = (word & bytes) | (word >> 8 & bytes) << width;
  const uint64_t pairs = kEvery32Bits * 0xffff;
  word = (word & pairs) | (word >> 16 & pairs) << 2 * width;
  return (word & UINT32_MAX) | word >> 32 << 4 * width;
}

// Undoes join_fields(), ignoring the bits above the eight fields.
uint64_t spread_fields(uint64_t word, unsigned width) {
  const uint64_t fours = low_bits(4 * width);
  word = (word & fours) | (word >> 4 * width & fours) << 32;
  const uint64_t pairs = kEvery32Bits * low_bits(2 * width);
  word = (word & pairs) | (word >> 2 * width & pairs) << 16;
  const uint64_t singles = kEvery16Bits * low_bits(width);
  return (word & singles) | (word >> width & singles) << 8;
}

std::optional<size_t> expand_records(ByteView identifiers, const BodyShape* shapes,
                                     const uint8_t* bodies, uint8_t* records) {
  std::array<uint8_t, kRecordBytes> unpacked{};
  size_t at = 0;
  size_t disagreement = 0;
  for (const uint8_t identifier : identifiers) {
    const BodyShape shape = shapes[identifier];
    const uint64_t places = shape.bitmap_of(bodies + at);
    const uint8_t* values = bodies + at + shape.values_at;
    if (shape.value_bits == 7) {
      for (size_t word = 0; word * kWordBytes < shape.value_count; ++word) {
        store_word(&unpacked[word * kWordBytes], spread_fields(load_word(values + 7 * word), 7));
      }
      values = unpacked.data();
    }
    disagreement |= expand(places, values, 0, records) ^ shape.value_count;
    at += shape.body_bytes;
    records += kRecordBytes;
  }
  return disagreement == 0 ? std::optional(at) : std::nullopt;
}

void gather_bits(ByteView words, uint8_t selector, uint8_t* packed) {
  for (size_t at = 0; at < words.size(); at += kWordBytes) {
    const uint64_t word = load_word(&words[at]);
    uint64_t fields = 0;
    unsigned width = 0;
    for (unsigned columns = selector; columns != 0; columns &= columns - 1) {
      fields |= (word >> std::countr_zero(columns) & in_every_byte(1)) << width++;
    }
    store_word(packed, join_fields(fields, width));
    packed += width;
  }
}

void scatter_bits(const uint8_t* packed, uint8_t selector, MutableBytes words) {
  const auto width = static_cast<unsigned>(std::popcount(selector));
  for (size_t at = 0; at < words.size(); at += kWordBytes, packed += width) {
    uint64_t fields = spread_fields(load_word(packed), width);
    uint64_t word = load_word(&words[at]) & ~in_every_byte(selector);
    for (unsigned columns = selector; columns != 0; columns &= columns - 1, fields >>= 1) {
      word |= (fields & in_every_byte(1)) << std::countr_zero(columns);
    }
    store_word(&words[at], word);
  }
}

}  // namespace

const Kernels kPortableKernels{"portable", survey,         remove_value, restore_value,
                               count_bits, expand_records, gather_bits,  scatter_bits};

}  // namespace dictfs::codecs
