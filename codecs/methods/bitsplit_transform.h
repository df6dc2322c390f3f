// The reconfiguring step of US 5,488,364. It moves bits and adds a few; it compresses nothing.
#pragma once

#include <cstdint>

#include "base/bytes.h"

namespace dictfs::codecs::bitsplit {

inline constexpr size_t kPacketBytes = 512;

// The bit columns that are 1 in fewer than half of the bytes.
uint8_t choose_inversion_key(ByteView input);

// Of the non-zero patterns, the one whose 1 bits are all in the most bytes; then the one with the
// most 1 bits; then the highest.
uint8_t choose_keyword(ByteView packet);

// Appends the bits of each byte under the keyword's 1 bits to `first`, and the others to `second`.
// The packet is whole 8-byte words, so that both blocks are whole bytes.
void deal_bits(ByteView packet, uint8_t keyword, Bytes& first, Bytes& second);

// The inversion key, every packet's keyword, every first block, then every second block.
Bytes transform(ByteView input);
size_t transformed_bytes(size_t input_bytes);
// Any bytes of the length that transformed_bytes() gives are safe.
void undo_transform(Bytes transformed, MutableBytes input);

}  // namespace dictfs::codecs::bitsplit
