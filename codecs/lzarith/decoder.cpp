#include <cstring>

#include "base/serial.h"
#include "codecs/lzarith/filters.h"
#include "codecs/lzarith/lzarith.h"
#include "codecs/lzarith/tokens.h"
#include "codecs/methods/zstd_bases.h"

namespace dictfs::codecs::lzarith {
namespace {

// Matches are copied in pieces of this size, and may write as much past their end.
constexpr size_t kPieceBytes = 16;

[[gnu::always_inline]] inline uint8_t read_literal_after_match(RangeDecoder& in, Probability* row,
                                                               unsigned expected) {
  uint64_t node = 1;
  uint64_t tree = 0x100U << (expected >> 7);
  uint64_t chance = row[tree + node];
#pragma GCC unroll 8
  for (unsigned shift = 7; shift > 0; --shift) {
    // The trees that a 0 and a 1 would lead to.
    const uint64_t next = ((tree | tree >> 1) & 0x100) << (expected >> (shift - 1) & 1);
    const uint64_t right_tree = next & (0 - uint64_t{expected >> shift & 1});
    const uint64_t left_tree = next ^ right_tree;
    const uint64_t left = row[left_tree + 2 * node];
    const uint64_t right = row[right_tree + 2 * node + 1];
    const uint64_t mask = in.decide(row[tree + node], chance);
    chance = left ^ ((left ^ right) & mask);
    tree = left_tree ^ (next & mask);
    node = 2 * node - mask;
  }
  node = 2 * node - in.decide(row[tree + node], chance);
  return static_cast<uint8_t>(node);
}

[[gnu::always_inline]] inline size_t read_length(RangeDecoder& in, Probability* tree) {
  const uint32_t symbol = in.tree_bits(tree, kLengthBits);
  if (symbol < kExactLengths) return symbol + 1;
  const unsigned extra = (symbol - kExactLengths) / 4 + 3;
  return ((4 + symbol % 4) << extra) + in.even_bits(extra) + 1;
}

[[gnu::always_inline]] inline uint32_t read_distance(RangeDecoder& in, Probability* shared,
                                                     size_t length) {
  const uint32_t slot = in.tree_bits(shared + slots_at(length), kSlotBits);
  if (slot < 4) return slot + 1;
  const unsigned extra = slot / 2 - 1;
  const uint32_t first = (2 + slot % 2) << extra;
  if (slot < kShortSlots)
    return first + in.tree_bits(shared + kShortDistancesAt + first, extra) + 1;
  const uint32_t high = in.even_bits(extra - kLowDistanceBits) << kLowDistanceBits;
  return first + high + in.tree_bits(shared + kLowDistancesAt, kLowDistanceBits) + 1;
}

[[gnu::always_inline]] inline uint32_t read_place(RangeDecoder& in, Probability* shared,
                                                  unsigned bits) {
  if (bits <= kPlaceBits) return in.tree_bits(shared + kPlacesAt, bits);
  const uint32_t high = in.tree_bits(shared + kPlacesAt, kPlaceBits) << (bits - kPlaceBits);
  return high + in.even_bits(bits - kPlaceBits);
}

void copy_match(const Text& text, uint8_t* joined, size_t at, size_t distance, size_t length) {
  ByteReader::require(length <= text.joined.size() - at, "lzarith match runs past the page");
  uint8_t* const to = joined + at;
  if (distance > at) {
    const size_t back = distance - at;
    ByteReader::require(back <= text.dictionary.size() && length <= back,
                        "lzarith match is outside the dictionary");
    std::memcpy(to, &text.dictionary[text.dictionary.size() - back], length);
    return;
  }
  const uint8_t* const from = to - distance;
  if (distance >= kPieceBytes) {
    for (size_t i = 0; i < length; i += kPieceBytes) std::memcpy(to + i, from + i, kPieceBytes);
  } else {
    for (size_t i = 0; i < length; ++i) to[i] = from[i];
  }
}

// `joined` is the memory that text.joined shows.
void read_tokens(RangeDecoder in, const Text text, uint8_t* joined, const Model& model,
                 Shape shape) {
  Probabilities& probabilities = Probabilities::start_from(model);
  Probability* const shared = probabilities.shared();
  const unsigned place_bits = text.place_bits();
  Past past = Past::at_start(text.start, shape);
  uint8_t last = 0;
  for (size_t at = text.start; at < text.joined.size();) {
    const size_t lane = shape.lane_of(at - text.start);
    Probability* const row = probabilities.row(shape.context_of(lane, last));
    Probability* const kinds = row + kKindsAt + past.state * size_t{4};
    if (in.bit(kinds[0]) == 0) {
      last = past.follows_match()
                 ? read_literal_after_match(in, row, text.byte_before(at, past.distances[0]))
                 : static_cast<uint8_t>(in.tree_bits(row, 8));
      joined[at++] = last;
      past.note(Kind::literal, 0);
      continue;
    }
    const auto kind = static_cast<Kind>(in.tree_bits(kinds, 2));
    uint32_t distance = past.distances[0];
    if (kind == Kind::older) {
      distance = in.bit(shared[kOlderAt + past.state]) != 0 ? past.distances[2] : past.distances[1];
    }
    const size_t length = read_length(in, shared + lengths_at(kind, lane));
    if (kind == Kind::near) distance = read_distance(in, shared, length);
    if (kind == Kind::far)
      distance = static_cast<uint32_t>(at) + 1 + read_place(in, shared, place_bits);
    copy_match(text, joined, at, distance, length);
    past.note(kind, distance);
    at += length;
    last = joined[at - 1];
  }
  ByteReader::require(in.has_read_all(), "lzarith payload has trailing bytes");
}

}  // namespace

ByteView strings_of(const Dictionary* dictionary) {
  if (dictionary == nullptr) return {};
  return dictionary->history().subspan(model_of(dictionary).stored_bytes());
}

const Model& model_of(const Dictionary* dictionary) {
  const bool has_one = dictionary != nullptr && dictionary->model() != nullptr;
  return has_one ? *dictionary->model() : Model::untrained();
}

void decode(ByteView payload, const Dictionary* dictionary, ByteView bases, MutableBytes pages) {
  DICTFS_ASSERT(bases.size() <= kMaxHistoryBytes && pages.size() <= kGroupBytes);
  std::array<uint8_t, kMaxHistoryBytes + kGroupBytes + kPieceBytes> joined;
  copy_bytes(bases, joined.data());
  RangeDecoder in(payload);
  const Filter filter = Filter::read(in);
  const Model& model = filter.is_table() ? Model::untrained() : model_of(dictionary);
  read_tokens(in,
              {strings_of(dictionary), {joined.data(), bases.size() + pages.size()}, bases.size()},
              joined.data(), model, filter.is_table() ? filter.table_shape() : model.shape());
  std::copy_n(joined.data() + bases.size(), pages.size(), pages.data());
  filter.undo(pages);
}

}  // namespace dictfs::codecs::lzarith
