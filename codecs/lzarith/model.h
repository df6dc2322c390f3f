// The probabilities that a payload starts from. docs/format-methods.md gives their stored form.
#pragma once

#include <array>
#include <memory>
#include <span>
#include <vector>

#include "codecs/lzarith/range_coder.h"

namespace dictfs::codecs::lzarith {

// Each context has a row of probabilities: three trees for a literal, then for each state whether a
// match comes and a tree for its kind.
inline constexpr size_t kMaxContexts = 256;
inline constexpr size_t kStateCount = 16;
inline constexpr size_t kKindsAt = size_t{3} * 256;
inline constexpr size_t kRowSize = kKindsAt + kStateCount * 4;

// The probabilities that all contexts share.
inline constexpr size_t kLengthLanes = 8;
inline constexpr unsigned kLengthBits = 6;
inline constexpr unsigned kSlotBits = 5;
inline constexpr unsigned kLowDistanceBits = 4;
inline constexpr unsigned kPlaceBits = 12;
inline constexpr size_t kOlderAt = 0;
inline constexpr size_t kLengthsAt = kOlderAt + kStateCount;
inline constexpr size_t kSlotsAt = kLengthsAt + (4 * kLengthLanes << kLengthBits);
inline constexpr size_t kShortDistancesAt = kSlotsAt + (4 << kSlotBits);
inline constexpr size_t kLowDistancesAt = kShortDistancesAt + 128;
inline constexpr size_t kPlacesAt = kLowDistancesAt + (1 << kLowDistanceBits);
inline constexpr size_t kSharedSize = kPlacesAt + (1 << kPlaceBits);

// How a byte's context is found: from its lane, which is its place in a record of `stride` bytes,
// and the high bits of the byte before.
class Shape {
 public:
  static constexpr unsigned kMaxStride = 64;

  constexpr Shape(unsigned stride, unsigned byte_bits)
      : stride_(stride), byte_bits_(byte_bits), inverse_(divide_up(1 << kInverseBits, stride)) {}

  unsigned stride() const { return stride_; }
  unsigned byte_bits() const { return byte_bits_; }
  size_t context_count() const { return size_t{stride_} << byte_bits_; }
  size_t lane_of(size_t at) const { return at - (at * inverse_ >> kInverseBits) * stride_; }
  size_t context_of(size_t lane, unsigned byte_before) const {
    return lane << byte_bits_ | byte_before >> (8 - byte_bits_);
  }

 private:
  static constexpr unsigned kInverseBits = 24;  // Exact for every place in a group.

  unsigned stride_;
  unsigned byte_bits_;
  uint64_t inverse_;
};

// A probability as it is stored: a level from 1 to 63, and then two bits of rate. 0 stands for
// the common row's, or outside the contexts' rows for even odds.
using Code = uint8_t;
inline constexpr unsigned kEvenLevel = 32;
Probability probability_of(Code code);

// Immutable.
class Model {
 public:
  // Codes come in this order: the shared ones, the common row, and the row of each context.
  static constexpr size_t kCommonRowAt = kSharedSize;
  static size_t row_at(size_t context) { return kCommonRowAt + (context + 1) * kRowSize; }

  // Takes row_at(shape.context_count()) codes.
  Model(Shape shape, std::span<const Code> codes, size_t stored_bytes = 0);
  static Bytes store(Shape shape, std::span<const Code> codes);
  // Null unless `history` begins with a stored model.
  static std::shared_ptr<const Model> find_in(ByteView history);
  // Even odds everywhere.
  static const Model& untrained();

  Shape shape() const { return shape_; }
  const Probability* shared() const { return probabilities_.data(); }
  const Probability* row(size_t context) const { return &probabilities_[rows_[context]]; }
  size_t stored_bytes() const { return stored_bytes_; }
  size_t memory_bytes() const { return sizeof(*this) + probabilities_.size() * 2; }

 private:
  Shape shape_;
  size_t stored_bytes_;
  std::vector<Probability> probabilities_;
  std::array<uint32_t, kMaxContexts> rows_;
};

// The probabilities of one payload, as they adapt. A row is copied when it is first needed.
class Probabilities {
 public:
  // The calling thread's own, which its next call starts afresh.
  static Probabilities& start_from(const Model& model);

  Probability* shared() { return storage_.data(); }
  Probability* row(size_t context) {
    return rows_[context] != nullptr ? rows_[context] : copy_row(context);
  }

 private:
  Probability* copy_row(size_t context);

  const Model* model_;
  size_t used_;
  std::array<Probability*, kMaxContexts> rows_;
  std::array<Probability, kSharedSize + kMaxContexts * kRowSize> storage_;
};

}  // namespace dictfs::codecs::lzarith
