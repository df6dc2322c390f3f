// Facts about a page that cost far less than encoding it, and what they say about each method.
#pragma once

#include <array>
#include <cstdint>

#include "base/bytes.h"

namespace dictfs::codecs {

// The unit of the `records` method and of the vector kernels.
inline constexpr size_t kRecordBytes = 64;
inline constexpr size_t kRecordsPerPage = kPageBytes / kRecordBytes;

struct RecordFacts {
  uint8_t nonzero_count;
  uint8_t top_bit_count;  // Bytes of 128 or more.
};

// One vector pass, several times cheaper than a histogram.
struct PageSurvey {
  size_t size_bytes = 0;
  size_t run_count = 0;  // Stretches of equal bytes, those of one byte included.
  std::array<RecordFacts, kRecordsPerPage> records{};  // A short last record is padded with zeros.
};

// How often each byte value occurs.
using Histogram = std::array<uint16_t, 256>;

// Both take 0 to kPageBytes bytes.
PageSurvey survey_page(ByteView page);
Histogram count_bytes(ByteView page);

// The order-0 entropy. `arith` comes to a few percent more on a page whose statistics are steady,
// and to less where they drift. Huffman coding, and so `records`, gains nothing on a page near its
// size.
size_t entropy_bytes(const Histogram& histogram);

// Exactly the length of the `mask` payload.
size_t mask_payload_bytes(const Histogram& histogram);

// No `rle` payload is shorter.
inline size_t rle_lower_bound_bytes(const PageSurvey& survey) {
  return survey.run_count;
}

// Exactly the length of the `records` payload. Ranks the byte values and reads the page again.
size_t records_payload_bytes(ByteView page, const PageSurvey& survey, const Histogram& histogram);

}  // namespace dictfs::codecs
