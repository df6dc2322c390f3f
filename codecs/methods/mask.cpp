// mask: the most frequent byte, a bitmap of where it stood, and the remaining bytes, which get the
// same treatment for as long as that saves anything. Every round shrinks its input, so a payload
// needs no count of rounds: it has reached the remaining bytes when its length equals theirs.
#include <algorithm>
#include <array>
#include <numeric>
#include <utility>

#include "base/serial.h"
#include "codecs/methods/methods.h"
#include "codecs/methods/payload_writer.h"
#include "codecs/page_statistics.h"
#include "codecs/vector/padding.h"
#include "codecs/vector/words.h"

namespace dictfs::codecs {
namespace {

// The source's "modulus": input of this length or less is left alone.
constexpr size_t kModulusBytes = 4;

// A round removes over an eighth of its input, so a page is down to the modulus well before this.
constexpr size_t kMostRounds = 64;

constexpr size_t bitmap_bytes(size_t input_bytes) {
  return divide_up(input_bytes, 8);
}

constexpr bool round_pays(size_t input_bytes, size_t removed_bytes) {
  return input_bytes > kModulusBytes && removed_bytes > 1 + bitmap_bytes(input_bytes);
}

// Calls `visit(value)` for each round that pays, and returns the length of the payload.
template <typename Visit>
size_t plan_rounds(Histogram histogram, Visit visit) {
  size_t input_bytes = std::accumulate(histogram.begin(), histogram.end(), size_t{0});
  size_t header_bytes = 0;
  for (;;) {
    uint16_t most = 0;
    for (const uint16_t count : histogram) most = std::max(most, count);
    if (!round_pays(input_bytes, most)) return header_bytes + input_bytes;
    const auto value = static_cast<uint8_t>(std::ranges::find(histogram, most) - histogram.begin());
    visit(value);
    header_bytes += 1 + bitmap_bytes(input_bytes);
    input_bytes -= std::exchange(histogram[value], 0);
  }
}

// Writes the value and its bitmap, and returns the other bytes, which it has put in `rest`.
ByteView encode_round(ByteView input, uint8_t value, PageScratch& rest, PayloadWriter& out) {
  const Kernels& kernels = active_kernels();
  std::array<uint8_t, bitmap_bytes(kPageBytes + kRecordBytes)> bitmap;
  const size_t whole_bytes = whole_record_bytes(input.size());
  const ByteView tail = input.subspan(whole_bytes);
  // Padding that differs from the value gives 0 bits, and lands behind the real bytes.
  const PaddedRecord last(tail, static_cast<uint8_t>(~value));
  size_t kept = kernels.remove_value(input.first(whole_bytes), value, bitmap.data(), rest.data());
  kept += kernels.remove_value(last.view(), value, &bitmap[whole_bytes / 8], &rest[kept]);
  out.byte(value);
  out.bytes(ByteView(bitmap).first(bitmap_bytes(input.size())));
  return ByteView(rest).first(kept - (kRecordBytes - tail.size()));
}

std::optional<size_t> encode(ByteView page, const EncodeSettings& /*settings*/,
                             MutableBytes payload) {
  PayloadWriter out(payload);
  std::array<PageScratch, 2> scratch;
  size_t rounds = 0;
  plan_rounds(count_bytes(page),
              [&](uint8_t value) { page = encode_round(page, value, scratch[rounds++ % 2], out); });
  out.bytes(page);
  return out.result();
}

// One round of a payload, with the last record's part of the bitmap made into a whole word.
struct Round {
  uint8_t value;
  size_t input_bytes;
  const uint8_t* bitmap;
  size_t removed_before_last;
  uint64_t last_bitmap;

  size_t removed_bytes() const { return removed_before_last + count_ones(last_bitmap); }
};

Round read_round(size_t input_bytes, ByteReader& in) {
  const uint8_t value = in.byte();
  const ByteView bitmap = in.bytes(whole_record_bytes(input_bytes) / 8);
  const unsigned tail_bytes = input_bytes % kRecordBytes;
  const uint64_t last_bitmap = in.fixed(bitmap_bytes(tail_bytes));
  ByteReader::require(last_bitmap <= low_bits(tail_bytes), "mask bitmap has bits past its end");
  return {value, input_bytes, bitmap.data(), active_kernels().count_bits(bitmap), last_bitmap};
}

void decode_round(const Round& round, const PageScratch& rest, MutableBytes out) {
  const Kernels& kernels = active_kernels();
  const size_t whole_bytes = whole_record_bytes(out.size());
  kernels.restore_value(round.bitmap, round.value, rest.data(), out.first(whole_bytes));
  if (whole_bytes == out.size()) return;

  std::array<uint8_t, kWordBytes> bitmap{};
  store_word(bitmap.data(), round.last_bitmap);
  std::array<uint8_t, kRecordBytes> last{};
  kernels.restore_value(bitmap.data(), round.value, &rest[whole_bytes - round.removed_before_last],
                        last);
  std::copy_n(last.begin(), out.size() - whole_bytes, &out[whole_bytes]);
}

void decode(ByteView payload, const Dictionary* /*dictionary*/, MutableBytes page) {
  DICTFS_ASSERT(page.size() <= kPageBytes);
  ByteReader in(payload);
  std::array<Round, kMostRounds> rounds;
  size_t round_count = 0;
  size_t input_bytes = page.size();
  while (in.remaining() < input_bytes) {
    const Round round = read_round(input_bytes, in);
    ByteReader::require(round_pays(input_bytes, round.removed_bytes()), "mask round saves nothing");
    input_bytes -= round.removed_bytes();
    rounds.at(round_count++) = round;
  }
  const ByteView rest = in.bytes(input_bytes);
  in.expect_end();

  if (round_count == 0) {
    copy_bytes(rest, page.data());
    return;
  }
  // Round n reads scratch[n % 2], and writes where round n - 1 will read.
  alignas(kRecordBytes) std::array<PageScratch, 2> scratch;
  copy_with_slack(rest, scratch[(round_count - 1) % 2]);
  for (size_t i = round_count - 1; i > 0; --i) {
    decode_round(rounds[i], scratch[i % 2],
                 MutableBytes(scratch[(i - 1) % 2]).first(rounds[i].input_bytes));
  }
  decode_round(rounds[0], scratch[0], page);
}

}  // namespace

size_t mask_payload_bytes(const Histogram& histogram) {
  return plan_rounds(histogram, [](uint8_t /*value*/) {});
}

const Method kMaskMethod{MethodId::mask, "mask", false, encode, decode};

}  // namespace dictfs::codecs
