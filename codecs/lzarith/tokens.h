// What a payload is made of, and which probability each of its bits takes. Encoding, pricing and
// training all go through the functions here, each with a sink of its own:
//   sink.row_bit(context, index, bit), sink.shared_bit(index, bit), sink.even_bits(value, count)
#pragma once

#include <bit>

#include "codecs/lzarith/model.h"

namespace dictfs::codecs::lzarith {

// The first four are stored numbers.
enum class Kind : uint8_t {
  near = 0,    // A match in the bases or the pages, by its distance.
  far = 1,     // A match in the dictionary, by its place there.
  latest = 2,  // A match at the distance of the last one.
  older = 3,   // The same for one of the two distances before that.
  literal = 4,
};

struct Token {
  uint32_t distance = 0;  // As if the dictionary came just before the bases.
  uint16_t length = 1;
  Kind kind = Kind::literal;
};

inline constexpr size_t kMaxLength = 8192;
inline constexpr uint32_t kExactLengths = 32;
inline constexpr uint32_t kShortSlots = 14;

// What coding a token needs to know of those before it.
struct Past {
  std::array<uint32_t, 3> distances;
  uint8_t state = 0;  // Two bits for each of the last two tokens.

  static Past at_start(size_t bases_bytes, Shape shape) {
    return {{bases_bytes > 0 ? static_cast<uint32_t>(bases_bytes) : shape.stride(), 4, 8}};
  }
  bool follows_match() const { return state % 4 != 0; }
  void note(Kind kind, uint32_t distance) {
    const unsigned number = std::min(static_cast<unsigned>(kind) + 1, 3U);
    state = (state * 4 + (kind == Kind::literal ? 0 : number)) % kStateCount;
    if (kind == Kind::literal || distance == distances[0]) return;
    if (distance != distances[1]) distances[2] = distances[1];
    distances[1] = distances[0];
    distances[0] = distance;
  }
};

// The bytes that a payload codes, and all that its matches can point into.
struct Text {
  ByteView dictionary;
  ByteView joined;   // The bases, and then the pages.
  size_t start = 0;  // Of the pages.

  // `distance` must be in reach.
  uint8_t byte_before(size_t at, size_t distance) const {
    return distance <= at ? joined[at - distance] : dictionary[dictionary.size() + at - distance];
  }
  size_t context_at(size_t at, Shape shape) const {
    return shape.context_of(shape.lane_of(at - start), at > start ? joined[at - 1] : 0);
  }
  unsigned place_bits() const {
    return static_cast<unsigned>(std::bit_width(std::max<size_t>(dictionary.size(), 1) - 1));
  }
};

inline size_t lengths_at(Kind kind, size_t lane) {
  return kLengthsAt +
         ((static_cast<size_t>(kind) * kLengthLanes + lane % kLengthLanes) << kLengthBits);
}

inline size_t slots_at(size_t length) {
  return kSlotsAt + ((std::clamp<size_t>(length, 2, 5) - 2) << kSlotBits);
}

template <typename Sink>
void write_tree(Sink& sink, size_t tree_at, uint32_t value, unsigned count) {
  value |= 1U << count;
  while (count-- > 0) sink.shared_bit(tree_at + (value >> count >> 1), (value >> count & 1) != 0);
}

// After a match, the byte that would have made it longer picks the tree for as long as it agrees.
template <typename Sink>
void write_literal(Sink& sink, const Text& text, size_t at, size_t context, const Past& past) {
  sink.row_bit(context, kKindsAt + past.state * size_t{4}, false);
  bool agrees = past.follows_match();
  const unsigned expected = agrees ? text.byte_before(at, past.distances[0]) : 0;
  const unsigned value = text.joined[at] | 0x100U;
  for (unsigned shift = 8; shift-- > 0;) {
    const unsigned bit = value >> shift & 1;
    const unsigned hint = expected >> shift & 1;
    sink.row_bit(context, (agrees ? 0x100U << hint : 0) + (value >> shift >> 1), bit != 0);
    agrees = agrees && bit == hint;
  }
}

template <typename Sink>
void write_kind(Sink& sink, size_t context, const Past& past, Kind kind, uint32_t distance) {
  const size_t tree_at = kKindsAt + past.state * size_t{4};
  const auto number = static_cast<unsigned>(kind);
  sink.row_bit(context, tree_at, true);
  sink.row_bit(context, tree_at + 1, number / 2 != 0);
  sink.row_bit(context, tree_at + 2 + number / 2, number % 2 != 0);
  if (kind == Kind::older) sink.shared_bit(kOlderAt + past.state, distance != past.distances[1]);
}

template <typename Sink>
void write_length(Sink& sink, size_t tree_at, size_t length) {
  const auto value = static_cast<uint32_t>(length - 1);
  if (value < kExactLengths) return write_tree(sink, tree_at, value, kLengthBits);
  const auto extra = static_cast<unsigned>(std::bit_width(value)) - 3;
  write_tree(sink, tree_at, kExactLengths + (extra - 3) * 4 + (value >> extra) % 4, kLengthBits);
  sink.even_bits(value % (1U << extra), extra);
}

template <typename Sink>
void write_distance(Sink& sink, size_t length, uint32_t distance) {
  const uint32_t value = distance - 1;
  if (value < 4) return write_tree(sink, slots_at(length), value, kSlotBits);
  const auto extra = static_cast<unsigned>(std::bit_width(value)) - 2;
  const uint32_t slot = 2 * extra + (value >> extra);
  const uint32_t rest = value % (1U << extra);
  write_tree(sink, slots_at(length), slot, kSlotBits);
  if (slot < kShortSlots) return write_tree(sink, kShortDistancesAt + value - rest, rest, extra);
  sink.even_bits(rest >> kLowDistanceBits, extra - kLowDistanceBits);
  write_tree(sink, kLowDistancesAt, rest % (1U << kLowDistanceBits), kLowDistanceBits);
}

// A place counts back from the dictionary's last byte. Unlike a distance it is the same from every
// page, so training learns which parts of the dictionary are in demand.
template <typename Sink>
void write_place(Sink& sink, const Text& text, size_t at, uint32_t distance) {
  const auto place = static_cast<uint32_t>(distance - at - 1);
  const unsigned extra = text.place_bits() - std::min(text.place_bits(), kPlaceBits);
  write_tree(sink, kPlacesAt, place >> extra, text.place_bits() - extra);
  if (extra > 0) sink.even_bits(place % (1U << extra), extra);
}

// Codes tokens in order.
class TokenWriter {
 public:
  TokenWriter(const Text& text, Shape shape)
      : text_(text), shape_(shape), at_(text.start), past_(Past::at_start(text.start, shape)) {}

  template <typename Sink>
  void write(Sink& sink, const Token& token) {
    const size_t context = text_.context_at(at_, shape_);
    if (token.kind == Kind::literal) {
      write_literal(sink, text_, at_, context, past_);
    } else {
      write_kind(sink, context, past_, token.kind, token.distance);
      write_length(sink, lengths_at(token.kind, shape_.lane_of(at_ - text_.start)), token.length);
      if (token.kind == Kind::near) write_distance(sink, token.length, token.distance);
      if (token.kind == Kind::far) write_place(sink, text_, at_, token.distance);
    }
    past_.note(token.kind, token.distance);
    at_ += token.length;
  }

  size_t at() const { return at_; }
  const Past& past() const { return past_; }

 private:
  const Text& text_;
  Shape shape_;
  size_t at_;
  Past past_;
};

}  // namespace dictfs::codecs::lzarith
