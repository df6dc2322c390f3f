#include "codecs/methods/bitsplit_transform.h"

#include <algorithm>
#include <array>
#include <tuple>

#include "base/serial.h"
#include "codecs/vector/kernels.h"
#include "codecs/vector/words.h"

namespace dictfs::codecs::bitsplit {
namespace {

size_t padded_bytes(size_t input_bytes) {
  return divide_up(input_bytes, kWordBytes) * kWordBytes;
}

MutableBytes packet_at(MutableBytes bytes, size_t index) {
  const MutableBytes rest = bytes.subspan(index * kPacketBytes);
  return rest.first(std::min(rest.size(), kPacketBytes));
}

size_t block_bytes(ByteView packet, uint8_t selector) {
  return packet.size() / kWordBytes * count_ones(selector);
}

void invert(MutableBytes bytes, uint8_t columns) {
  for (uint8_t& byte : bytes) byte ^= columns;
}

// The bytes that have one given bit set: how many there are, and the bits that all of them have.
struct Column {
  uint32_t count = 0;
  uint8_t shared_bits = UINT8_MAX;
};

Column examine_column(ByteView bytes, unsigned bit) {
  const auto selector = static_cast<uint8_t>(1U << bit);
  Column column;
  for (const uint8_t byte : bytes) {
    const uint8_t all_if_clear = (byte & selector) == 0 ? UINT8_MAX : 0;
    column.count += ~all_if_clear & 1U;
    column.shared_bits &= byte | all_if_clear;
  }
  return column;
}

void append_block(ByteView packet, uint8_t selector, Bytes& blocks) {
  std::array<uint8_t, kPacketBytes + kSlackBytes> block;
  active_kernels().gather_bits(packet, selector, block.data());
  ByteWriter(blocks).bytes(ByteView(block).first(block_bytes(packet, selector)));
}

}  // namespace

uint8_t choose_inversion_key(ByteView input) {
  unsigned key = 0;
  for (unsigned bit = 0; bit < 8; ++bit) {
    if (2 * size_t{examine_column(input, bit).count} < input.size()) key |= 1U << bit;
  }
  return static_cast<uint8_t>(key);
}

// The source counts all 255 patterns. No pattern is in more bytes than one of its bits alone, so
// the winner is always the bits shared by the bytes of some column, and eight counts are enough.
uint8_t choose_keyword(ByteView packet) {
  std::tuple<uint32_t, size_t, uint8_t> best;
  for (unsigned bit = 0; bit < 8; ++bit) {
    const Column column = examine_column(packet, bit);
    best = std::max(best, {column.count, count_ones(column.shared_bits), column.shared_bits});
  }
  return std::get<uint8_t>(best);
}

void deal_bits(ByteView packet, uint8_t keyword, Bytes& first, Bytes& second) {
  DICTFS_ASSERT(packet.size() % kWordBytes == 0 && packet.size() <= kPacketBytes);
  append_block(packet, keyword, first);
  append_block(packet, static_cast<uint8_t>(~keyword), second);
}

size_t transformed_bytes(size_t input_bytes) {
  return 1 + divide_up(input_bytes, kPacketBytes) + padded_bytes(input_bytes);
}

Bytes transform(ByteView input) {
  const uint8_t key = choose_inversion_key(input);
  Bytes bytes = copy_of(input);
  invert(bytes, key);
  // Padding of 1 bits contains every pattern, so it favours no keyword.
  bytes.resize(padded_bytes(input.size()), UINT8_MAX);

  Bytes out = {key};
  Bytes first;
  Bytes second;
  for (size_t index = 0; index * kPacketBytes < bytes.size(); ++index) {
    const MutableBytes packet = packet_at(bytes, index);
    const uint8_t keyword = choose_keyword(packet);
    out.push_back(keyword);
    invert(packet, UINT8_MAX);
    deal_bits(packet, keyword, first, second);
  }
  ByteWriter(out).bytes(first);
  ByteWriter(out).bytes(second);
  return out;
}

void undo_transform(Bytes transformed, MutableBytes input) {
  DICTFS_ASSERT(transformed.size() == transformed_bytes(input.size()));
  transformed.resize(transformed.size() + kSlackBytes);
  ByteReader in(transformed);
  const uint8_t key = in.byte();
  const ByteView keywords = in.bytes(divide_up(input.size(), kPacketBytes));

  Bytes bytes(padded_bytes(input.size()));
  for (const bool second_blocks : {false, true}) {
    for (size_t index = 0; index < keywords.size(); ++index) {
      const auto selector =
          static_cast<uint8_t>(second_blocks ? ~keywords[index] : keywords[index]);
      const MutableBytes packet = packet_at(bytes, index);
      active_kernels().scatter_bits(in.bytes(block_bytes(packet, selector)).data(), selector,
                                    packet);
    }
  }
  invert(bytes, static_cast<uint8_t>(~key));
  std::copy_n(bytes.begin(), input.size(), input.begin());
}

}  // namespace dictfs::codecs::bitsplit
