// lzw: Lempel-Ziv-Welch with a table of 4,096 strings that stops growing when it is full. A code
// takes only as many bits as the table's present size calls for, fractions included.
// Unlike most methods it takes input of any length, as bitsplit's is longer than a page.
#include <array>
#include <bit>

#include "base/serial.h"
#include "codecs/methods/methods.h"
#include "codecs/methods/payload_writer.h"
#include "codecs/methods/short_copy.h"
#include "codecs/vector/words.h"

namespace dictfs::codecs {
namespace {

constexpr uint32_t kByteCodes = 256;
constexpr unsigned kCodeBits = 12;
constexpr uint32_t kMostCodes = 1U << kCodeBits;

// Truncated binary: of `code_count` codes, the first `short_count` take `bits` bits. The others
// come in pairs, `pair_gap` apart, that share those bits and are told apart by one more.
struct CodeShape {
  explicit CodeShape(uint32_t code_count)
      : bits(static_cast<unsigned>(std::bit_width(code_count)) - 1),
        short_count((2U << bits) - code_count),
        pair_gap(code_count - (1U << bits)) {}

  unsigned bits;
  uint32_t short_count;
  uint32_t pair_gap;
};

void write_code(uint32_t code, uint32_t code_count, PayloadWriter& out) {
  const CodeShape shape(code_count);
  const uint32_t second = code >> shape.bits;
  out.bits((code - second * shape.pair_gap) | second << shape.bits,
           shape.bits + (code >= shape.short_count ? 1 : 0));
}

// Maps (code of a string, next byte) to the code of the longer string.
class StringTable {
 public:
  // The slot holds a code in its low bits, or is 0 and free for this key.
  uint32_t& slot(uint32_t key) {
    size_t at = key * 2654435761U >> (32 - kSlotBits);
    while (slots_[at] != 0 && slots_[at] >> kCodeBits != key) at = (at + 1) % slots_.size();
    return slots_[at];
  }

 private:
  static constexpr unsigned kSlotBits = kCodeBits + 1;
  std::array<uint32_t, size_t{1} << kSlotBits> slots_{};
};

std::optional<size_t> encode(ByteView page, const EncodeSettings& /*settings*/,
                             MutableBytes payload) {
  if (page.empty()) return 0;
  PayloadWriter out(payload);
  StringTable table;
  uint32_t code_count = kByteCodes;
  uint32_t code = page[0];
  for (const uint8_t byte : page.subspan(1)) {
    const uint32_t key = code << 8 | byte;
    uint32_t& slot = table.slot(key);
    if (slot != 0) {
      code = slot % kMostCodes;
      continue;
    }
    write_code(code, code_count, out);
    if (!out.fits()) return std::nullopt;
    if (code_count < kMostCodes) slot = key << kCodeBits | code_count++;
    code = byte;
  }
  write_code(code, code_count, out);
  out.end_bits();
  return out.result();
}

// Gives 0 bits past the end; the caller checks afterwards that it did not get there.
class CodeReader {
 public:
  explicit CodeReader(ByteView payload) : payload_(payload) {}

  // Always less than `code_count`.
  uint32_t read(uint32_t code_count) {
    const CodeShape shape(code_count);
    const uint64_t ahead = peek();
    const auto first = static_cast<uint32_t>(ahead & low_bits(shape.bits));
    const uint32_t is_long = first >= shape.short_count ? 1 : 0;
    read_bits_ += shape.bits + is_long;
    return first + static_cast<uint32_t>(ahead >> shape.bits & is_long) * shape.pair_gap;
  }

  bool ended_with_payload() const { return divide_up(read_bits_, 8) == payload_.size(); }

 private:
  uint64_t peek() const {
    const size_t at = read_bits_ / 8;
    if (at + kWordBytes <= payload_.size()) return load_word(&payload_[at]) >> read_bits_ % 8;
    if (at >= payload_.size()) return 0;
    return ByteReader(payload_.subspan(at)).fixed(payload_.size() - at) >> read_bits_ % 8;
  }

  ByteView payload_;
  size_t read_bits_ = 0;
};

// Table entry n is the nth string decoded and the byte after it, so the page itself is the table.
void decode(ByteView payload, const Dictionary* /*dictionary*/, MutableBytes page) {
  CodeReader in(payload);
  std::array<uint32_t, kMostCodes - kByteCodes + 1> starts;
  size_t string_count = 0;
  for (size_t at = 0; at < page.size();) {
    if (string_count < starts.size()) starts[string_count++] = static_cast<uint32_t>(at);
    const uint32_t code = in.read(static_cast<uint32_t>(kByteCodes + string_count - 1));
    if (code < kByteCodes) {
      page[at++] = static_cast<uint8_t>(code);
      continue;
    }
    const size_t from = starts[code - kByteCodes];
    const size_t last = starts[code - kByteCodes + 1];
    ByteReader::require(last - from < page.size() - at, "lzw string overruns the page");
    // The newest entry ends with its own first byte, which only exists after this copy.
    copy_piece(page.subspan(from), last - from, page.subspan(at));
    at += last - from;
    page[at++] = page[last];
  }
  ByteReader::require(in.ended_with_payload(), "lzw payload has the wrong length");
}

}  // namespace

const Method kLzwMethod{MethodId::lzw, "lzw", false, encode, decode};

}  // namespace dictfs::codecs
