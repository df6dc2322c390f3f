#include "codecs/methods/records_huffman.h"

#include <algorithm>
#include <functional>
#include <numeric>

#include "base/serial.h"
#include "codecs/vector/words.h"

namespace dictfs::codecs::records {
namespace {

// The codes of one length. Each starts with as many 1 bits as there are tiers before it, then a 0
// bit except in the last tier; its other bits count through the tier's values in ascending order.
// Every tier but the first is as large as all before it together.
struct Tier {
  unsigned first_rank;
  unsigned size;
  unsigned prefix_bits;
  unsigned code_bits;
};

constexpr std::array<Tier, 5> kTiers = {
    {{0, 16, 1, 5}, {16, 16, 2, 6}, {32, 32, 3, 8}, {64, 64, 4, 10}, {128, 128, 4, 11}}};
constexpr unsigned kLongestCodeBits = kTiers.back().code_bits;

constexpr unsigned code_of(size_t tier, unsigned index) {
  return index << kTiers[tier].prefix_bits | ((1U << tier) - 1);
}

struct Decoded {
  uint8_t code_bits;
  uint8_t rank;
};

// Indexed by the next bits of input. The same for every page, since the shape is.
constexpr auto kDecoded = [] {
  std::array<Decoded, size_t{1} << kLongestCodeBits> table{};
  for (size_t number = 0; number < kTiers.size(); ++number) {
    const Tier& tier = kTiers[number];
    for (unsigned index = 0; index < tier.size; ++index) {
      for (size_t at = code_of(number, index); at < table.size(); at += 1U << tier.code_bits) {
        table[at] = {static_cast<uint8_t>(tier.code_bits),
                     static_cast<uint8_t>(tier.first_rank + index)};
      }
    }
  }
  return table;
}();

using ValuesByRank = std::array<uint8_t, 256>;

// From the last tier to the second, the table has a bit for each value that is not placed yet, in
// ascending order: 1 if it belongs to this tier.
ValuesByRank read_table(ByteView table) {
  ValuesByRank values;
  std::iota(values.begin(), values.end(), 0);
  ByteReader in(table);
  for (size_t number = kTiers.size() - 1; number > 0; --number) {
    const size_t size = kTiers[number].size;
    const ByteView bits = in.bytes(2 * size / 8);
    ValuesByRank members;
    size_t member_count = 0;
    for (size_t i = 0; i < 2 * size; ++i) {
      const uint8_t value = values[i];
      members[member_count] = value;
      values[i - member_count] = value;
      member_count += bits[i / 8] >> i % 8 & 1U;
    }
    ByteReader::require(member_count == size, "records table does not fit the Huffman tree");
    std::copy_n(members.begin(), size, &values[size]);
  }
  return values;
}

// Each code must be measured before the next can be found. Records do not wait for each other, so
// decoding several in step keeps the processor busy.
constexpr size_t kLanes = 4;
constexpr size_t kCodesPerLoad = 4;

// Lanes that finish early run on through whatever follows, and their extra values go unused.
void decode_lanes(const ValuesByRank& values, const std::array<HuffmanJob, kLanes>& jobs) {
  const size_t most_values = std::ranges::max(jobs, {}, &HuffmanJob::value_count).value_count;
  // The length in bits of each lane's first n codes.
  std::array<std::array<uint16_t, kRecordBytes + 1>, kLanes> bits_used{};
  for (size_t first = 0; first < most_values; first += kCodesPerLoad) {
    for (size_t lane = 0; lane < kLanes; ++lane) {
      size_t bit_at = bits_used[lane][first];
      uint64_t ahead = load_word(jobs[lane].codes + bit_at / 8) >> bit_at % 8;
      uint8_t* out = jobs[lane].values;
      for (size_t i = first; i < first + kCodesPerLoad; ++i) {
        const Decoded decoded = kDecoded[ahead % kDecoded.size()];
        ahead >>= decoded.code_bits;
        bit_at += decoded.code_bits;
        bits_used[lane][i + 1] = static_cast<uint16_t>(bit_at);
        out[i] = values[decoded.rank];
      }
    }
  }
  for (size_t lane = 0; lane < kLanes; ++lane) {
    const HuffmanJob& job = jobs[lane];
    ByteReader::require(divide_up(bits_used[lane][job.value_count], 8) == job.code_bytes,
                        "records Huffman codes have the wrong length");
  }
}

}  // namespace

HuffmanEncoder::HuffmanEncoder(const Histogram& histogram) {
  // A key is the count above the inverted value, so no two are equal.
  std::array<uint32_t, 256> keys{};
  for (uint32_t value = 0; value < keys.size(); ++value) {
    keys[value] = uint32_t{histogram[value]} << 8 | (UINT8_MAX - value);
  }
  std::array<uint8_t, 256> tier_of{};
  for (size_t number = kTiers.size() - 1; number > 0; --number) {
    const std::span<uint32_t> tier =
        std::span(keys).subspan(kTiers[number].first_rank, kTiers[number].size);
    std::nth_element(keys.data(), tier.data(), tier.data() + tier.size(), std::greater());
    for (const uint32_t key : tier) tier_of[~key & UINT8_MAX] = static_cast<uint8_t>(number);
  }
  std::array<unsigned, kTiers.size()> placed{};
  for (size_t value = 0; value < tier_of.size(); ++value) {
    const size_t number = tier_of[value];
    lengths_[value] = static_cast<uint8_t>(kTiers[number].code_bits);
    codes_[value] = static_cast<uint16_t>(code_of(number, placed[number]++));
  }
}

size_t HuffmanEncoder::count_code_bits(ByteView values) const {
  size_t bits = 0;
  for (const uint8_t value : values) bits += lengths_[value];
  return bits;
}

void HuffmanEncoder::write_table(PayloadWriter& out) const {
  for (size_t number = kTiers.size() - 1; number > 0; --number) {
    const unsigned code_bits = kTiers[number].code_bits;
    for (const uint8_t length : lengths_) {
      if (length <= code_bits) out.bits(length == code_bits ? 1 : 0, 1);
    }
  }
}

void HuffmanEncoder::write_codes(ByteView values, PayloadWriter& out) const {
  DICTFS_ASSERT(values.size() <= kRecordBytes);
  std::array<uint8_t, kRecordBytes * kLongestCodeBits / 8 + kWordBytes> codes;
  size_t whole_bytes = 0;
  uint64_t held = 0;
  unsigned held_bits = 0;
  for (const uint8_t value : values) {
    held |= uint64_t{codes_[value]} << held_bits;
    held_bits += lengths_[value];
    store_word(&codes[whole_bytes], held);
    whole_bytes += held_bits / 8;
    held >>= held_bits / 8 * 8;
    held_bits %= 8;
  }
  out.bytes(ByteView(codes).first(whole_bytes + divide_up(held_bits, 8)));
}

void decode_huffman(ByteView table, std::span<const HuffmanJob> jobs) {
  const ValuesByRank values = read_table(table);
  for (size_t first = 0; first < jobs.size(); first += kLanes) {
    std::array<HuffmanJob, kLanes> lanes{};
    // Spare lanes repeat the last job.
    for (size_t i = 0; i < kLanes; ++i) lanes[i] = jobs[std::min(first + i, jobs.size() - 1)];
    decode_lanes(values, lanes);
  }
}

}  // namespace dictfs::codecs::records
