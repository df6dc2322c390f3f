// The outer layers of an image: a header, the records, and a catalog of compressed columns.
// docs/format-image.md gives the bytes. Whatever decodes here takes untrusted bytes.
#pragma once

#include <array>
#include <cstdint>

#include "base/serial.h"
#include "codecs/policy.h"

namespace dictfs::store::image {

inline constexpr size_t kHeaderBytes = 56;
// Of folders below the root.
inline constexpr size_t kMaxDepth = 2048;

struct Header {
  codecs::Mode mode = codecs::Mode::standard;
  uint64_t id = 0;  // A hash of the content, which serves as a store's id does.
  uint64_t record_bytes = 0;
  uint64_t catalog_bytes = 0;
  uint64_t catalog_hash = 0;

  // `start` is the first bytes of a file of that size. Throws a refusal (ENOTSUP) for a newer
  // format, and a corruption error unless the header is sound and the size is right.
  static Header decode(ByteView start, uint64_t file_bytes);
  Bytes encode() const;
};

// Stored in this order. Like values lie together, which is what makes them compress.
enum class Column : uint8_t {
  dictionaries,
  bodies,
  runs,
  slots,
  descriptors,
  bases,
  lengths,
  shares,
  statuses,
  sizes,
  seconds,
  nanoseconds,
  attributes,
  names,
  links,
  extents,
};
inline constexpr size_t kColumnCount = 16;

// In Column::slots. A record's first slot has kSlotStarts plus the number of its quads of bases.
inline constexpr uint8_t kSlotEmpty = 0;
inline constexpr uint8_t kSlotFollows = 1;
inline constexpr uint8_t kSlotStarts = 2;

// Bounds the memory, and with it the time, that opening an image takes.
class Allowance {
 public:
  explicit Allowance(uint64_t limit_bytes) : limit_bytes_(limit_bytes) {}
  // What a catalog of that size may expand to, and the least size that allows so much.
  static uint64_t limit_for(uint64_t catalog_bytes);
  static uint64_t catalog_bytes_for(uint64_t spent_bytes);

  // Throws a corruption error beyond the limit, and a refusal (ENOMEM) beyond half the machine's
  // memory.
  void spend(uint64_t bytes);
  uint64_t spent_bytes() const { return spent_bytes_; }

 private:
  const uint64_t limit_bytes_;
  uint64_t spent_bytes_ = 0;
};

// Throws a refusal (ENOMEM) if that is more than half the machine's memory.
void require_memory(uint64_t bytes);

class Catalog {
 public:
  ByteWriter writer(Column column) { return ByteWriter(columns_[static_cast<size_t>(column)]); }
  ByteReader reader(Column column) const {
    return ByteReader(columns_[static_cast<size_t>(column)]);
  }

  // Ignores the padding after the last column.
  static Catalog unpack(ByteView stored, Allowance& allowance);
  Bytes pack(codecs::Mode effort) const;

 private:
  std::array<Bytes, kColumnCount> columns_;
};

}  // namespace dictfs::store::image
