#include "codecs/lzarith/model.h"

#include <algorithm>
#include <string_view>

#include "base/serial.h"

namespace dictfs::codecs::lzarith {
namespace {

constexpr std::string_view kMagic = "\x89odds\r\n\x1a";

// 2^14 / (1 + e^(i / 4)), rounded.
constexpr std::array<uint16_t, kEvenLevel> kChances = {
    8192, 7173, 6186, 5256, 4406, 3649, 2989, 2426, 1953, 1562, 1243, 984, 777, 612, 480, 376,
    295,  230,  180,  141,  110,  86,   67,   52,   41,   32,   25,   19,  15,  12,  9,   7};

// Codes below this one have no level, and in the stored form they count codes of 0.
constexpr Code kFirstCode = kRateCount;

std::shared_ptr<const Model> parse(ByteView history) {
  ByteReader outer(history.subspan(kMagic.size()));
  ByteReader in(outer.sized_bytes());
  const unsigned stride = in.byte();
  const unsigned byte_bits = in.byte();
  ByteReader::require(stride >= 1 && stride <= Shape::kMaxStride && byte_bits <= 8 &&
                          stride << byte_bits <= kMaxContexts,
                      "model has too many contexts");
  const Shape shape(stride, byte_bits);
  std::vector<Code> codes(Model::row_at(shape.context_count()));
  for (size_t at = 0; !in.done();) {
    const Code code = in.byte();
    ByteReader::require(at < codes.size(), "model has too many codes");
    if (code >= kFirstCode) {
      codes[at++] = code;
    } else {
      at += code != 0 ? code : in.varint(codes.size());
    }
  }
  return std::make_shared<const Model>(shape, codes, history.size() - outer.remaining());
}

}  // namespace

Probability probability_of(Code code) {
  const unsigned level = code < kFirstCode ? kEvenLevel : code / kRateCount;
  const unsigned chance =
      level <= kEvenLevel ? kChances[kEvenLevel - level] : (1 << 14) - kChances[level - kEvenLevel];
  return static_cast<Probability>(chance * kRateCount + code % kRateCount);
}

Model::Model(Shape shape, std::span<const Code> codes, size_t stored_bytes)
    : shape_(shape), stored_bytes_(stored_bytes), probabilities_(row_at(0)) {
  std::ranges::transform(codes.first(row_at(0)), probabilities_.begin(), probability_of);
  rows_.fill(kCommonRowAt);
  for (size_t context = 0; context < shape.context_count(); ++context) {
    const auto own = codes.subspan(row_at(context), kRowSize);
    if (std::ranges::count(own, 0) == kRowSize) continue;
    const size_t start = probabilities_.size();
    rows_[context] = static_cast<uint32_t>(start);
    probabilities_.resize(start + kRowSize);
    for (size_t i = 0; i < kRowSize; ++i) {
      probabilities_[start + i] =
          own[i] != 0 ? probability_of(own[i]) : probabilities_[kCommonRowAt + i];
    }
  }
  probabilities_.shrink_to_fit();
}

Bytes Model::store(Shape shape, std::span<const Code> codes) {
  Bytes body = {static_cast<uint8_t>(shape.stride()), static_cast<uint8_t>(shape.byte_bits())};
  ByteWriter out(body);
  size_t zeros = 0;
  for (const Code code : codes) {
    if (code == 0) {
      ++zeros;
      continue;
    }
    if (zeros >= kFirstCode) out.byte(0);
    if (zeros > 0) out.varint(zeros);
    out.byte(code);
    zeros = 0;
  }
  Bytes stored = copy_of(as_bytes(kMagic));
  ByteWriter(stored).sized_bytes(body);
  return stored;
}

std::shared_ptr<const Model> Model::find_in(ByteView history) {
  if (!as_text(history).starts_with(kMagic)) return nullptr;
  try {
    return parse(history);
  } catch (const Error&) {
    // A history is cut from users' files, which may hold anything.
    return nullptr;
  }
}

const Model& Model::untrained() {
  constexpr Shape kShape(1, 2);
  static const Model model(kShape, std::vector<Code>(row_at(kShape.context_count())));
  return model;
}

Probabilities& Probabilities::start_from(const Model& model) {
  thread_local const auto own = std::make_unique_for_overwrite<Probabilities>();
  own->model_ = &model;
  own->used_ = kSharedSize;
  own->rows_.fill(nullptr);
  std::copy_n(model.shared(), kSharedSize, own->storage_.data());
  return *own;
}

Probability* Probabilities::copy_row(size_t context) {
  rows_[context] = &storage_[used_];
  used_ += kRowSize;
  std::copy_n(model_->row(context), kRowSize, rows_[context]);
  return rows_[context];
}

}  // namespace dictfs::codecs::lzarith
