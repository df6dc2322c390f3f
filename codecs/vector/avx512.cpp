// The kernels for AVX-512 with VBMI2, where a record is one register and one compress or expand.
// Those two stay in their register forms: the ones with a memory operand are slow on Zen 4.
#include "codecs/vector/kernel_sets.h"

#if defined(__x86_64__)

#include <immintrin.h>

#include <array>

#include "codecs/vector/words.h"

#define DICTFS_AVX512 __attribute__((target("avx512f,avx512bw,avx512vbmi,avx512vbmi2,popcnt")))

namespace dictfs::codecs {
namespace {

DICTFS_AVX512 size_t survey(ByteView records, RecordFacts* facts) {
  size_t changes = 0;
  for (size_t at = 0; at < records.size(); at += kRecordBytes) {
    const uint8_t* record = &records[at];
    const __m512i bytes = _mm512_loadu_si512(record);
    *facts++ = {static_cast<uint8_t>(count_ones(_mm512_test_epi8_mask(bytes, bytes))),
                static_cast<uint8_t>(count_ones(_mm512_movepi8_mask(bytes)))};
    changes += count_ones(_mm512_cmpneq_epi8_mask(bytes, _mm512_loadu_si512(record + 1)));
  }
  return changes;
}

DICTFS_AVX512 size_t remove_value(ByteView records, uint8_t value, uint8_t* bitmap, uint8_t* rest) {
  const __m512i values = _mm512_set1_epi8(static_cast<char>(value));
  size_t kept = 0;
  for (size_t at = 0; at < records.size(); at += kRecordBytes) {
    const __m512i bytes = _mm512_loadu_si512(&records[at]);
    const uint64_t keep = _mm512_cmpneq_epi8_mask(bytes, values);
    store_word(bitmap + at / 8, ~keep);
    _mm512_storeu_si512(rest + kept, _mm512_maskz_compress_epi8(keep, bytes));
    kept += count_ones(keep);
  }
  return kept;
}

DICTFS_AVX512 void restore_value(const uint8_t* bitmap, uint8_t value, const uint8_t* rest,
                                 MutableBytes records) {
  const __m512i fill = _mm512_set1_epi8(static_cast<char>(value));
  for (size_t at = 0; at < records.size(); at += kRecordBytes) {
    const uint64_t places = ~load_word(bitmap + at / 8);
    _mm512_storeu_si512(&records[at],
                        _mm512_mask_expand_epi8(fill, places, _mm512_loadu_si512(rest)));
    rest += count_ones(places);
  }
}

// How to turn 64 packed values of one width into bytes. Whole bytes go through the same three
// steps as 7-bit values, which costs less than a branch that cannot be predicted.
struct alignas(kRecordBytes) Unpacking {
  std::array<uint8_t, kRecordBytes> source_byte;  // Brings each eight values into one word.
  std::array<uint8_t, kRecordBytes> first_bit;    // Of each value in its word.
  std::array<uint8_t, kRecordBytes> value_bits;
};

constexpr Unpacking unpacking_for(unsigned width) {
  Unpacking unpacking{};
  for (unsigned i = 0; i < kRecordBytes; ++i) {
    unpacking.source_byte[i] = static_cast<uint8_t>(i / 8 * width + i % 8);
    unpacking.first_bit[i] = static_cast<uint8_t>(i % 8 * width);
    unpacking.value_bits[i] = static_cast<uint8_t>(low_bits(width));
  }
  return unpacking;
}

constexpr std::array kUnpackings = {unpacking_for(8), unpacking_for(7)};

DICTFS_AVX512 std::optional<size_t> expand_records(ByteView identifiers, const BodyShape* shapes,
                                                   const uint8_t* bodies, uint8_t* records) {
  // GCC 12 wrongly warns of an uninitialised value in the unmasked forms.
  constexpr uint64_t kAllBytes = UINT64_MAX;
  size_t at = 0;
  size_t disagreement = 0;
  for (const uint8_t identifier : identifiers) {
    const BodyShape shape = shapes[identifier];
    const uint64_t places = shape.bitmap_of(bodies + at);
    const Unpacking& unpacking = kUnpackings[shape.value_bits % 2];
    __m512i bytes = _mm512_loadu_si512(bodies + at + shape.values_at);
    bytes =
        _mm512_maskz_permutexvar_epi8(kAllBytes, _mm512_load_si512(&unpacking.source_byte), bytes);
    bytes = _mm512_maskz_multishift_epi64_epi8(kAllBytes, _mm512_load_si512(&unpacking.first_bit),
                                               bytes);
    bytes &= _mm512_load_si512(&unpacking.value_bits);
    _mm512_storeu_si512(records, _mm512_maskz_expand_epi8(places, bytes));
    disagreement |= count_ones(places) ^ shape.value_count;
    at += shape.body_bytes;
    records += kRecordBytes;
  }
  return disagreement == 0 ? std::optional(at) : std::nullopt;
}

}  // namespace

const Kernels kAvx512Kernels{
    "avx512",         survey,         remove_value,      restore_value,
    bmi2::count_bits, expand_records, bmi2::gather_bits, bmi2::scatter_bits};

}  // namespace dictfs::codecs

#endif
