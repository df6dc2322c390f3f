// The Huffman code of the records method. The tree's shape is fixed: 16 codes of 5 bits, 16 of 6,
// 32 of 8, 64 of 10 and 128 of 11. A page only says which byte values get which length.
#pragma once

#include <array>
#include <cstdint>
#include <span>

#include "base/bytes.h"
#include "codecs/methods/payload_writer.h"
#include "codecs/page_statistics.h"

namespace dictfs::codecs::records {

inline constexpr size_t kHuffmanTableBytes = 60;

class HuffmanEncoder {
 public:
  // Gives the shorter codes to the more frequent values, and on a tie to the lower value.
  explicit HuffmanEncoder(const Histogram& histogram);

  size_t count_code_bits(ByteView values) const;
  size_t zero_code_bits() const { return lengths_[0]; }

  void write_table(PayloadWriter& out) const;
  // Ends on a whole byte.
  void write_codes(ByteView values, PayloadWriter& out) const;

 private:
  std::array<uint8_t, 256> lengths_{};
  std::array<uint16_t, 256> codes_{};
};

struct HuffmanJob {
  // With room to read a record's worth of the longest codes, and a word more.
  const uint8_t* codes;
  size_t code_bytes;
  size_t value_count;
  uint8_t* values;  // With room for a whole record.
};

// Throws a corruption error if the table is not one, or if a job's codes have another length.
void decode_huffman(ByteView table, std::span<const HuffmanJob> jobs);

}  // namespace dictfs::codecs::records
