// arith: adaptive binary range coding. Each bit is predicted from the bits before it in its byte,
// which makes an order-0 model that needs no stored table and follows a page as it changes.
#include <algorithm>
#include <array>

#include "base/serial.h"
#include "codecs/methods/methods.h"
#include "codecs/methods/payload_writer.h"

namespace dictfs::codecs {
namespace {

constexpr unsigned kChanceBits = 16;
constexpr uint32_t kCertain = 1U << kChanceBits;
constexpr uint32_t kSmallestRange = 1U << 24;
constexpr size_t kCodeBytes = 4;

// A context's nth bit moves its estimate 1/(n + 1) of the way, so that the estimate is the average
// of what it has seen, until the step is small enough to stay.
constexpr auto kSteps = [] {
  std::array<uint16_t, 63> steps{};
  for (size_t seen = 0; seen < steps.size(); ++seen) {
    steps[seen] = static_cast<uint16_t>(kCertain / (seen + 2));
  }
  return steps;
}();

class Context {
 public:
  // The part of `range` that stands for a 0 bit: never none of it, and never all.
  uint32_t zero_share(uint32_t range) const { return (range >> kChanceBits) * chance_of_zero_; }

  void learn(bool bit) {
    const uint32_t step = kSteps[seen_];
    const uint32_t chance = chance_of_zero_;
    const uint32_t after_one = chance - (chance * step >> kChanceBits);
    const uint32_t after_zero = chance + ((kCertain - chance) * step >> kChanceBits);
    chance_of_zero_ = static_cast<uint16_t>(select(bit, after_one, after_zero));
    seen_ += seen_ + 1U < kSteps.size() ? 1 : 0;
  }

  // Compilers turn the plain conditional into a branch, and these bits are the unpredictable ones.
  static uint32_t select(bool bit, uint32_t if_one, uint32_t if_zero) {
    return if_zero ^ ((if_one ^ if_zero) & (0U - static_cast<uint32_t>(bit)));
  }

 private:
  uint16_t chance_of_zero_ = kCertain / 2;
  uint16_t seen_ = 0;
};

// Indexed by a 1 followed by the bits of the byte so far.
using Model = std::array<Context, 256>;

class RangeEncoder {
 public:
  explicit RangeEncoder(MutableBytes payload) : payload_(payload), out_(payload) {}

  void encode(bool bit, Context& context) {
    const uint32_t share = context.zero_share(range_);
    low_ += Context::select(bit, share, 0);
    range_ = Context::select(bit, range_ - share, share);
    context.learn(bit);
    for (; range_ < kSmallestRange; range_ <<= 8) shift_out();
  }

  bool fits() const { return out_.fits(); }

  // One more byte is enough: the range always holds a number whose other three bytes are zero.
  std::optional<size_t> finish() {
    low_ += kSmallestRange - 1;
    shift_out();
    return out_.result();
  }

 private:
  void shift_out() {
    if (low_ > UINT32_MAX && out_.fits()) {
      // The number being written is below 1, so a carry stops before it runs off the front.
      size_t at = out_.size();
      while (++payload_[--at] == 0) {
      }
    }
    out_.byte(low_ >> 24);
    low_ = low_ % kSmallestRange << 8;
  }

  MutableBytes payload_;
  PayloadWriter out_;
  uint64_t low_ = 0;
  uint32_t range_ = UINT32_MAX;
};

class RangeDecoder {
 public:
  explicit RangeDecoder(ByteView payload) : payload_(payload) {
    for (size_t i = 0; i < kCodeBytes; ++i) shift_in();
  }

  bool decode(Context& context) {
    const uint32_t share = context.zero_share(range_);
    const bool bit = code_ >= share;
    code_ -= Context::select(bit, share, 0);
    range_ = Context::select(bit, range_ - share, share);
    context.learn(bit);
    for (; range_ < kSmallestRange; range_ <<= 8) shift_in();
    return bit;
  }

  bool ended_with_payload() const { return read_bytes_ == payload_.size() + kCodeBytes - 1; }

 private:
  void shift_in() {
    code_ = code_ << 8 | (read_bytes_ < payload_.size() ? payload_[read_bytes_] : 0);
    ++read_bytes_;
  }

  ByteView payload_;
  size_t read_bytes_ = 0;
  uint32_t code_ = 0;
  uint32_t range_ = UINT32_MAX;
};

std::optional<size_t> encode(ByteView page, const EncodeSettings& /*settings*/,
                             MutableBytes payload) {
  Model model;
  RangeEncoder encoder(payload);
  for (const uint8_t byte : page) {
    const unsigned path = 0x100U | byte;
    for (unsigned left = 8; left > 0; --left) {
      encoder.encode((path >> (left - 1) & 1) != 0, model[path >> left]);
    }
    if (!encoder.fits()) return std::nullopt;
  }
  return encoder.finish();
}

void decode(ByteView payload, const Dictionary* /*dictionary*/, MutableBytes page) {
  Model model;
  RangeDecoder decoder(payload);
  for (uint8_t& byte : page) {
    size_t path = 1;
    for (int i = 0; i < 8; ++i) path = 2 * path + (decoder.decode(model[path]) ? 1 : 0);
    byte = static_cast<uint8_t>(path);
  }
  ByteReader::require(decoder.ended_with_payload(), "arith payload has the wrong length");
}

}  // namespace

const Method kArithMethod{MethodId::arith, "arith", false, encode, decode};

}  // namespace dictfs::codecs
