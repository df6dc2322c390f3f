// lzrun (US 5,640,158): strings of literals alternate with strings of (length, offset) units, each
// led by its count. Units point into the payload, so the decoder never reads its own output.
#include <algorithm>
#include <array>

#include "base/serial.h"
#include "codecs/methods/methods.h"
#include "codecs/methods/payload_writer.h"
#include "codecs/methods/short_copy.h"

namespace dictfs::codecs {
namespace {

constexpr size_t kOpeningLiterals = 8;
constexpr size_t kLongestString = 255;

// A unit is 16 bits: the distance less one, and above it the length less the shortest. A length
// field at its highest value is continued by one more byte.
constexpr unsigned kDistanceBits = 12;
constexpr size_t kFarthest = size_t{1} << kDistanceBits;
constexpr size_t kLengthField = 15;
constexpr size_t kShortestMatch = 6;
constexpr size_t kLongestMatch = kShortestMatch + kLengthField + 255;

// More than any page needs: its shortest strings cost no more than they stand for.
constexpr size_t kLongestPayload = kPageBytes + kPageBytes / 8;

struct Match {
  size_t at = 0;
  size_t length = 0;
};

// Finds the longest match in a stream, among the positions that it has been given.
class MatchFinder {
 public:
  static constexpr size_t kKeyBytes = 4;
  static_assert(kKeyBytes <= kShortestMatch);

  explicit MatchFinder(ByteView stream) : stream_(stream) { newest_.fill(kNone); }

  void add(size_t at) {
    uint16_t& newest = newest_[hash(&stream_[at])];
    older_[at] = newest;
    newest = static_cast<uint16_t>(at);
  }

  // Looks in the stream from `begin` to `end`, without the byte at `gap`.
  Match find(ByteView wanted, size_t begin, size_t gap, size_t end) const {
    Match best;
    if (wanted.size() < kShortestMatch) return best;
    for (size_t at = newest_[hash(wanted.data())]; at != kNone; at = older_[at]) {
      if (at < begin) continue;
      const size_t limit = std::min({(at <= gap ? gap : end) - at, wanted.size(), kLongestMatch});
      if (limit <= best.length || stream_[at + best.length] != wanted[best.length]) continue;
      size_t length = 0;
      while (length < limit && stream_[at + length] == wanted[length]) ++length;
      if (length > best.length) best = {at, length};
    }
    return best;
  }

 private:
  static constexpr uint16_t kNone = UINT16_MAX;
  static constexpr unsigned kHashBits = 12;

  static size_t hash(const uint8_t* key) {
    const uint32_t value = key[0] | key[1] << 8 | key[2] << 16 | uint32_t{key[3]} << 24;
    return value * 2654435761U >> (32 - kHashBits);
  }

  ByteView stream_;
  std::array<uint16_t, size_t{1} << kHashBits> newest_;
  std::array<uint16_t, kLongestPayload> older_;
};

// Builds the payload. The count of the open string is the one byte that is not final yet, so no
// match may cover it.
class Stream {
 public:
  Stream() : finder_(bytes_) { append(0); }

  ByteView view() const { return ByteView(bytes_).first(size_); }

  Match find_match(ByteView wanted) const {
    // The unit may be preceded by two counts.
    const size_t unit_at = size_ + 2;
    return finder_.find(wanted, unit_at - std::min(unit_at, kFarthest), count_at_, size_);
  }

  void add_literal(uint8_t literal) {
    count_one_more(Kind::literals);
    append(literal);
  }

  void add_unit(Match match) {
    count_one_more(Kind::units);
    const size_t length = match.length - kShortestMatch;
    const size_t unit = std::min(length, kLengthField) << kDistanceBits | (size_ - match.at - 1);
    append(unit);
    append(unit >> 8);
    if (length >= kLengthField) append(length - kLengthField);
  }

 private:
  enum class Kind { literals, units };
  static constexpr size_t kKeyBytes = MatchFinder::kKeyBytes;

  void count_one_more(Kind kind) {
    while (kind != open_kind_ || bytes_[count_at_] == kLongestString) open_next_string();
    ++bytes_[count_at_];
  }

  void open_next_string() {
    const size_t closed_at = count_at_;
    // The keys that cover the count have waited for its final value.
    for (size_t at = closed_at - std::min(closed_at, kKeyBytes - 1); at <= closed_at; ++at) {
      if (at + kKeyBytes <= size_) finder_.add(at);
    }
    open_kind_ = open_kind_ == Kind::literals ? Kind::units : Kind::literals;
    count_at_ = size_;
    append(0);
  }

  void append(size_t byte) {
    DICTFS_ASSERT(size_ < bytes_.size());
    bytes_[size_++] = static_cast<uint8_t>(byte);
    if (size_ > count_at_ + kKeyBytes) finder_.add(size_ - kKeyBytes);
  }

  std::array<uint8_t, kLongestPayload> bytes_{};
  MatchFinder finder_;
  size_t size_ = 0;
  size_t count_at_ = 0;
  Kind open_kind_ = Kind::literals;
};

std::optional<size_t> encode(ByteView page, const EncodeSettings& /*settings*/,
                             MutableBytes payload) {
  if (page.empty()) return 0;
  Stream stream;
  for (size_t at = 0; at < page.size() && stream.view().size() <= payload.size();) {
    const Match match = at < kOpeningLiterals ? Match{} : stream.find_match(page.subspan(at));
    if (match.length >= kShortestMatch) {
      stream.add_unit(match);
      at += match.length;
    } else {
      stream.add_literal(page[at++]);
    }
  }
  PayloadWriter out(payload);
  out.bytes(stream.view());
  return out.result();
}

inline Match read_unit(ByteView payload, ByteReader& in) {
  const size_t unit_at = payload.size() - in.remaining();
  const size_t unit = in.fixed(2);
  const size_t distance = unit % kFarthest + 1;
  const size_t field = unit >> kDistanceBits;
  const size_t length = kShortestMatch + field + (field == kLengthField ? in.byte() : 0);
  ByteReader::require(distance <= unit_at && length <= distance,
                      "lzrun unit points outside the bytes before it");
  return {unit_at - distance, length};
}

void decode(ByteView payload, const Dictionary* /*dictionary*/, MutableBytes page) {
  ByteReader in(payload);
  const auto output = [&](Match piece) {
    ByteReader::require(piece.length <= page.size(), "lzrun string overruns the page");
    copy_piece(payload.subspan(piece.at), piece.length, page);
    page = page.subspan(piece.length);
  };
  while (!page.empty()) {
    const size_t literals = in.byte();
    const size_t literals_at = payload.size() - in.remaining();
    output({literals_at, in.bytes(literals).size()});
    if (page.empty()) break;
    for (size_t units = in.byte(); units > 0; --units) output(read_unit(payload, in));
  }
  in.expect_end();
}

}  // namespace

const Method kLzrunMethod{MethodId::lzrun, "lzrun", false, encode, decode};

}  // namespace dictfs::codecs
