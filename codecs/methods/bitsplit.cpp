// bitsplit (US 5,488,364): rounds of the bit-dealing transform and an inner coder, each applied to
// the result of the one before, for as long as that result shrinks.
#include <array>
#include <utility>

#include "base/serial.h"
#include "codecs/methods/bitsplit_transform.h"
#include "codecs/methods/methods.h"
#include "codecs/methods/payload_writer.h"

namespace dictfs::codecs {
namespace {

constexpr size_t kMostRounds = 4;

// The source prefers LZW and allows another coder in any round. LZW swells blocks of random bits,
// which is what is left once constant columns have been dealt out; rle passes them through.
constexpr std::array kInnerCoders = {&kLzwMethod, &kRleMethod};

// A round is a tag, the length of its input unless that is the page, and the inner coder's bytes.
constexpr unsigned kCoderField = 1;
constexpr unsigned kNestedFlag = 2;

Bytes encode_round(ByteView input, bool nested) {
  const Bytes transformed = bitsplit::transform(input);
  // Neither coder comes near doubling its input.
  Bytes coded(2 * transformed.size());
  Bytes round;
  for (size_t coder = 0; coder < kInnerCoders.size(); ++coder) {
    const std::optional<size_t> coded_bytes = kInnerCoders[coder]->encode(transformed, {}, coded);
    if (!coded_bytes) continue;
    // The next coder gets this much room, so it wins a tie: it decodes faster.
    coded.resize(*coded_bytes);
    round = {static_cast<uint8_t>(coder | (nested ? kNestedFlag : 0))};
    if (nested) ByteWriter(round).varint(input.size());
    ByteWriter(round).bytes(coded);
  }
  DICTFS_ASSERT(!round.empty());
  return round;
}

std::optional<size_t> encode(ByteView page, const EncodeSettings& /*settings*/,
                             MutableBytes payload) {
  Bytes result = encode_round(page, false);
  for (size_t rounds = 1; rounds < kMostRounds && result.size() < page.size(); ++rounds) {
    Bytes next = encode_round(result, true);
    if (next.size() >= result.size()) break;
    result = std::move(next);
  }
  PayloadWriter out(payload);
  out.bytes(result);
  return out.result();
}

void decode(ByteView payload, const Dictionary* /*dictionary*/, MutableBytes page) {
  Bytes inner_round;
  for (size_t rounds = 0; rounds < kMostRounds; ++rounds) {
    ByteReader in(payload);
    const uint8_t tag = in.byte();
    ByteReader::require(tag <= (kNestedFlag | kCoderField), "bitsplit round has an unknown tag");
    const bool nested = (tag & kNestedFlag) != 0;
    const size_t input_bytes = nested ? in.varint(kPageBytes) : page.size();
    Bytes transformed(bitsplit::transformed_bytes(input_bytes));
    kInnerCoders[tag & kCoderField]->decode(in.rest(), nullptr, transformed);
    if (!nested) {
      bitsplit::undo_transform(std::move(transformed), page);
      return;
    }
    inner_round.resize(input_bytes);
    bitsplit::undo_transform(std::move(transformed), inner_round);
    payload = inner_round;
  }
  throw Error::corruption("bitsplit payload has too many rounds");
}

}  // namespace

const Method kBitsplitMethod{MethodId::bitsplit, "bitsplit", false, encode, decode};

}  // namespace dictfs::codecs
