#include "codecs/x86_filter.h"

#include <algorithm>
#include <array>

namespace dictfs::codecs {
namespace {

constexpr size_t kOperandBytes = 4;

constexpr uint8_t kCall = 0xe8;

// A move or a load of an address, whose ModR/M byte says "relative to the next instruction".
// Written without branches so that the loop over it is vectorised.
uint8_t is_relative_move(uint8_t opcode, uint8_t mod_rm) {
  const auto is = [](int left, int right) { return static_cast<uint8_t>(left == right); };
  return (is(opcode, 0x89) | is(opcode, 0x8b) | is(opcode, 0x8d)) & is(mod_rm & 0xc7, 0x05);
}

// Operands are found from bytes that are in no operand, and `convert` keeps an operand's last byte
// 0x00 or 0xff, so both directions visit the same ones.
template <typename Convert>
void convert_operands(MutableBytes page, uint64_t page_index, Convert convert) {
  if (page.size() <= kOperandBytes) return;
  const size_t count = page.size() - kOperandBytes;
  std::array<uint8_t, kPageBytes> precedes_operand;
  precedes_operand[0] = 0;
  for (size_t i = 1; i < count; ++i) {
    precedes_operand[i] =
        static_cast<uint8_t>(page[i] == kCall) | is_relative_move(page[i - 1], page[i]);
  }
  const std::string_view marks = as_text({precedes_operand.data(), count});
  for (size_t start = 0; start < count;) {
    const size_t found = page[start] == kCall ? start : marks.find('\1', start + 1);
    if (found == std::string_view::npos) break;
    uint8_t* operand = &page[found + 1];
    start = found + 1 + kOperandBytes;
    if (operand[3] == 0x00 || operand[3] == 0xff) {
      convert(operand, static_cast<uint32_t>(page_index * kPageBytes + start));
    }
  }
}

uint32_t join(uint8_t sign, uint32_t high, uint32_t middle, uint32_t low) {
  return (sign & 1U) << 24 | high << 16 | middle << 8 | low;
}

void split(uint32_t value, uint8_t& sign, uint8_t& high, uint8_t& middle, uint8_t& low) {
  sign = (value >> 24 & 1) != 0 ? 0xff : 0x00;
  high = static_cast<uint8_t>(value >> 16);
  middle = static_cast<uint8_t>(value >> 8);
  low = static_cast<uint8_t>(value);
}

}  // namespace

// An address is written high byte first, where it extends a match that ends in the opcode.
void apply_x86_filter(MutableBytes page, uint64_t page_index) {
  convert_operands(page, page_index, [](uint8_t* at, uint32_t end) {
    split(join(at[3], at[2], at[1], at[0]) + end, at[3], at[0], at[1], at[2]);
  });
}

void undo_x86_filter(MutableBytes page, uint64_t page_index) {
  convert_operands(page, page_index, [](uint8_t* at, uint32_t end) {
    split(join(at[3], at[0], at[1], at[2]) - end, at[3], at[2], at[1], at[0]);
  });
}

void filter_pages(MutableBytes pages, uint64_t page_index, void (*filter)(MutableBytes, uint64_t)) {
  for (size_t start = 0; start < pages.size(); start += kPageBytes) {
    filter(pages.subspan(start, std::min(kPageBytes, pages.size() - start)), page_index++);
  }
}

}  // namespace dictfs::codecs
