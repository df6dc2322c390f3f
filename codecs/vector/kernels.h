// The inner loops of mask, records, bitsplit and the page survey, once for each instruction set.
//
// Kernels check no bounds. They work on whole 64-byte records, and may read or overwrite up to
// kSlackBytes after the end of a buffer that is marked "slack". Callers therefore hand them scratch
// buffers, never a payload. Bitmaps and packed bits fill each byte from its lowest bit.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string_view>

#include "base/bytes.h"
#include "codecs/page_statistics.h"
#include "codecs/vector/words.h"

namespace dictfs::codecs {

inline constexpr size_t kSlackBytes = 2 * kRecordBytes;

// How a body turns into a record: each 1 bit of a bitmap takes the next value, and each 0 bit is a
// zero byte. One form for all codings spares the kernels a branch that cannot be predicted.
struct BodyShape {
  uint64_t implied_bitmap;
  uint64_t stored_bitmap_filter;  // All 1 bits if the body starts with its bitmap.
  uint32_t values_at;
  uint32_t value_count;  // How many 1 bits the bitmap should have.
  uint32_t value_bits;   // 7 or 8.
  uint32_t body_bytes;

  uint64_t bitmap_of(const uint8_t* body) const {
    return implied_bitmap | (load_word(body) & stored_bitmap_filter);
  }
};

// Every set gives the same results.
struct Kernels {
  std::string_view name;

  // Writes the facts of each record. Returns how many bytes differ from the next one; the last byte
  // is compared with the one after `records`, which must be readable.
  size_t (*survey)(ByteView records, RecordFacts* facts);

  // Sets a bit in `bitmap` for each byte that equals `value`, and copies the other bytes to `rest`
  // (slack). Returns their number.
  size_t (*remove_value)(ByteView records, uint8_t value, uint8_t* bitmap, uint8_t* rest);
  // Undoes remove_value(). `rest` needs slack.
  void (*restore_value)(const uint8_t* bitmap, uint8_t value, const uint8_t* rest,
                        MutableBytes records);
  // Counts the 1 bits of whole 8-byte words.
  size_t (*count_bits)(ByteView words);

  // Writes a record for each identifier, which is an index in `shapes`, from `bodies` (slack).
  // Returns the length of the bodies, or nothing if any bitmap disagrees with its count.
  std::optional<size_t> (*expand_records)(ByteView identifiers, const BodyShape* shapes,
                                          const uint8_t* bodies, uint8_t* records);

  // Packs the bits that `selector` picks from each byte of whole words into `packed` (slack).
  void (*gather_bits)(ByteView words, uint8_t selector, uint8_t* packed);
  // Undoes gather_bits(), leaving the other bits of `words` alone. `packed` needs slack.
  void (*scatter_bits)(const uint8_t* packed, uint8_t selector, MutableBytes words);
};

// The sets that this processor can run, from the portable one to the fastest.
std::span<const Kernels* const> supported_kernels();

// The fastest supported set, unless a KernelsOverride exists.
const Kernels& active_kernels();

// Makes every thread use one of the supported sets for a while: for tests and benchmarks.
class KernelsOverride {
 public:
  explicit KernelsOverride(const Kernels& kernels);
  KernelsOverride(const KernelsOverride&) = delete;
  KernelsOverride& operator=(const KernelsOverride&) = delete;
  ~KernelsOverride();

 private:
  const Kernels* previous_;
};

}  // namespace dictfs::codecs
