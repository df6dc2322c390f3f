// The kernels for AVX2 with BMI2. Functions name their instructions one by one, because a flag for
// the whole file would also apply to inline library code that the linker shares with other files.
#include "codecs/vector/kernel_sets.h"

#if defined(__x86_64__)

#include <immintrin.h>

#include <array>

#include "codecs/vector/words.h"

#define DICTFS_AVX2 __attribute__((target("avx2,bmi2,popcnt")))

namespace dictfs::codecs {
namespace {

constexpr size_t kVectorBytes = sizeof(__m256i);

DICTFS_AVX2 __m256i load(const uint8_t* from) {
  return _mm256_loadu_si256(reinterpret_cast<const __m256i*>(from));
}

DICTFS_AVX2 void store(uint8_t* to, __m256i bytes) {
  _mm256_storeu_si256(reinterpret_cast<__m256i*>(to), bytes);
}

DICTFS_AVX2 __m256i load_lanes(const uint8_t* low, const uint8_t* high) {
  return _mm256_loadu2_m128i(reinterpret_cast<const __m128i*>(high),
                             reinterpret_cast<const __m128i*>(low));
}

DICTFS_AVX2 __m256i in_every_word(uint64_t word) {
  return _mm256_set1_epi64x(static_cast<int64_t>(word));
}

DICTFS_AVX2 uint64_t top_bits(__m256i low, __m256i high) {
  return static_cast<uint32_t>(_mm256_movemask_epi8(low)) |
         uint64_t{static_cast<uint32_t>(_mm256_movemask_epi8(high))} << 32;
}

DICTFS_AVX2 uint64_t equal_bits(const uint8_t* record, __m256i low, __m256i high) {
  return top_bits(_mm256_cmpeq_epi8(load(record), low),
                  _mm256_cmpeq_epi8(load(record + kVectorBytes), high));
}

DICTFS_AVX2 size_t survey(ByteView records, RecordFacts* facts) {
  const __m256i zero = _mm256_setzero_si256();
  size_t changes = 0;
  for (size_t at = 0; at < records.size(); at += kRecordBytes) {
    const uint8_t* record = &records[at];
    const __m256i low = load(record);
    const __m256i high = load(record + kVectorBytes);
    *facts++ = {static_cast<uint8_t>(count_ones(~equal_bits(record, zero, zero))),
                static_cast<uint8_t>(count_ones(top_bits(low, high)))};
    changes += count_ones(~equal_bits(record + 1, low, high));
  }
  return changes;
}

// For each 8-bit mask, the positions of its 1 bits, one in each byte.
constexpr std::array<uint64_t, 256> kPositionsOfOnes = [] {
  std::array<uint64_t, 256> table{};
  for (unsigned mask = 0; mask < table.size(); ++mask) {
    for (unsigned bit = 8; bit-- > 0;) {
      if ((mask >> bit & 1) != 0) table[mask] = table[mask] << 8 | bit;
    }
  }
  return table;
}();

DICTFS_AVX2 size_t remove_value(ByteView records, uint8_t value, uint8_t* bitmap, uint8_t* rest) {
  const __m256i values = in_every_word(in_every_byte(value));
  size_t kept = 0;
  for (size_t at = 0; at < records.size(); at += kRecordBytes) {
    const uint8_t* record = &records[at];
    const uint64_t equal = equal_bits(record, values, values);
    store_word(bitmap + at / 8, equal);
    for (size_t i = 0; i < kRecordBytes; i += kWordBytes) {
      const auto keep = static_cast<uint8_t>(~equal >> i);
      _mm_storeu_si64(rest + kept, _mm_shuffle_epi8(_mm_loadu_si64(record + i),
                                                    _mm_loadu_si64(&kPositionsOfOnes[keep])));
      kept += count_ones(keep);
    }
  }
  return kept;
}

// In each 16-byte lane, moves successive bytes of `values` to where `places` has 1 bits, and puts
// `fill` elsewhere. The byte that a place takes is the number of places before it.
DICTFS_AVX2 __m256i expand_lanes(uint32_t places, __m256i values, __m256i fill) {
  const __m256i byte_of_bit =
      _mm256_setr_epi64x(0, in_every_byte(1), in_every_byte(2), in_every_byte(3));
  const __m256i bit_in_byte = in_every_word(0x8040201008040201);
  const __m256i bytes =
      _mm256_shuffle_epi8(_mm256_set1_epi32(static_cast<int32_t>(places)), byte_of_bit);
  const __m256i is_place = _mm256_cmpeq_epi8(bytes & bit_in_byte, bit_in_byte);
  // Each place is -1, so these running sums are negative.
  __m256i sums = _mm256_add_epi8(is_place, _mm256_slli_si256(is_place, 1));
  sums = _mm256_add_epi8(sums, _mm256_slli_si256(sums, 2));
  sums = _mm256_add_epi8(sums, _mm256_slli_si256(sums, 4));
  sums = _mm256_add_epi8(sums, _mm256_slli_si256(sums, 8));
  return _mm256_blendv_epi8(fill, _mm256_shuffle_epi8(values, _mm256_sub_epi8(is_place, sums)),
                            is_place);
}

// Both loaders put the values from number `low` on in the low lane, and from `high` on in the
// other.
DICTFS_AVX2 __m256i load_bytes(const uint8_t* values, size_t low, size_t high) {
  return load_lanes(values + low, values + high);
}

// Does not use PDEP, which is very slow on AMD processors before Zen 3.
DICTFS_AVX2 __m256i load_seven_bit(const uint8_t* values, size_t low, size_t high) {
  const __m256i seven_bytes_a_word = _mm256_setr_epi64x(0x0706050403020100, 0x0e0d0c0b0a090807,
                                                        0x0706050403020100, 0x0e0d0c0b0a090807);
  const auto low_shift = static_cast<int64_t>(7 * low % 8);
  const auto high_shift = static_cast<int64_t>(7 * high % 8);
  __m256i words = load_lanes(values + 7 * low / 8, values + 7 * high / 8);
  words = _mm256_srlv_epi64(_mm256_shuffle_epi8(words, seven_bytes_a_word),
                            _mm256_setr_epi64x(low_shift, low_shift, high_shift, high_shift));
  words = _mm256_blend_epi32(words, _mm256_slli_epi64(words, 4), 0b10101010);
  words = _mm256_blend_epi16(words, _mm256_slli_epi32(words, 2), 0b10101010);
  return (words & _mm256_set1_epi16(0x007f)) |
         (_mm256_slli_epi16(words, 1) & _mm256_set1_epi16(0x7f00));
}

template <__m256i (*load_values)(const uint8_t*, size_t, size_t)>
DICTFS_AVX2 inline void expand(uint64_t places, const uint8_t* values, __m256i fill,
                               uint8_t* record) {
  const __m256i low = load_values(values, 0, count_ones(places & low_bits(16)));
  const __m256i high =
      load_values(values, count_ones(places & low_bits(32)), count_ones(places & low_bits(48)));
  store(record, expand_lanes(static_cast<uint32_t>(places), low, fill));
  store(record + kVectorBytes, expand_lanes(static_cast<uint32_t>(places >> 32), high, fill));
}

DICTFS_AVX2 void restore_value(const uint8_t* bitmap, uint8_t value, const uint8_t* rest,
                               MutableBytes records) {
  const __m256i fill = in_every_word(in_every_byte(value));
  for (size_t at = 0; at < records.size(); at += kRecordBytes) {
    const uint64_t places = ~load_word(bitmap + at / 8);
    expand<load_bytes>(places, rest, fill, &records[at]);
    rest += count_ones(places);
  }
}

DICTFS_AVX2 std::optional<size_t> expand_records(ByteView identifiers, const BodyShape* shapes,
                                                 const uint8_t* bodies, uint8_t* records) {
  size_t at = 0;
  size_t disagreement = 0;
  for (const uint8_t identifier : identifiers) {
    const BodyShape shape = shapes[identifier];
    const uint64_t places = shape.bitmap_of(bodies + at);
    const uint8_t* values = bodies + at + shape.values_at;
    if (shape.value_bits == 7) {
      expand<load_seven_bit>(places, values, _mm256_setzero_si256(), records);
    } else {
      expand<load_bytes>(places, values, _mm256_setzero_si256(), records);
    }
    disagreement |= count_ones(places) ^ shape.value_count;
    at += shape.body_bytes;
    records += kRecordBytes;
  }
  return disagreement == 0 ? std::optional(at) : std::nullopt;
}

}  // namespace

namespace bmi2 {

DICTFS_AVX2 size_t count_bits(ByteView words) {
  size_t count = 0;
  for (size_t at = 0; at < words.size(); at += kWordBytes) {
    count += static_cast<size_t>(_mm_popcnt_u64(load_word(&words[at])));
  }
  return count;
}

DICTFS_AVX2 void gather_bits(ByteView words, uint8_t selector, uint8_t* packed) {
  for (size_t at = 0; at < words.size(); at += kWordBytes, packed += count_ones(selector)) {
    store_word(packed, _pext_u64(load_word(&words[at]), in_every_byte(selector)));
  }
}

DICTFS_AVX2 void scatter_bits(const uint8_t* packed, uint8_t selector, MutableBytes words) {
  const uint64_t columns = in_every_byte(selector);
  for (size_t at = 0; at < words.size(); at += kWordBytes, packed += count_ones(selector)) {
    store_word(&words[at],
               (load_word(&words[at]) & ~columns) | _pdep_u64(load_word(packed), columns));
  }
}

}  // namespace bmi2

const Kernels kAvx2Kernels{"avx2",           survey,         remove_value,      restore_value,
                           bmi2::count_bits, expand_records, bmi2::gather_bits, bmi2::scatter_bits};

}  // namespace dictfs::codecs

#endif
