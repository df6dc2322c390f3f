// The inner loops of mask, records, bitsplit and the page survey, once for each instruction set.
//
// Kernels check no bounds. They work on whole 64-byte records, and may read or overwrite up to
// kSlackBytes after the end of a buffer that is marked "slack". Callers therefore hand them scratch
// buffers, never a payload. Bitmaps and packed bits fill each byte from its lowest bit.
#pragma once

#include <cstdint>
#include <span>
#include <string_view>

#include "base/bytes.h"
#include "codecs/page_statistics.h"

namespace dictfs::codecs {

inline constexpr size_t kSlackBytes = 2 * kRecordBytes;

// Where the bytes of one record come from.
struct RecordSource {
  uint64_t bitmap;       // A 1 bit takes the next value; a 0 bit is a zero byte.
  uint32_t values_at;    // An offset in the buffer that goes with the sources.
  uint16_t value_count;  // How many 1 bits the bitmap should have.
  uint16_t value_bits;   // 7 or 8.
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

  // Writes one record for each source. `values` needs slack after every `values_at`. Returns false
  // if any bitmap disagrees with its count.
  bool (*expand_records)(std::span<const RecordSource> sources, const uint8_t* values,
                         uint8_t* records);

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
