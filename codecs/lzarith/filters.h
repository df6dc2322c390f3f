// What is done to the pages before they are parsed.
#pragma once

#include <optional>

#include "codecs/lzarith/model.h"

namespace dictfs::codecs::lzarith {

struct Filter {
  // Stored numbers.
  enum class Type : uint8_t {
    none = 0,
    x86 = 1,          // The branch filter of zstd-x86.
    columns = 2,      // A table: the bytes stay, and each place in a record has its own contexts.
    differences = 3,  // The same, after taking from each record the one before.
  };

  // The branch filter if the pages look like machine code, and otherwise none.
  static Filter for_code(ByteView pages, uint64_t page_index);
  // Nothing unless the pages look like a table that might take fewer bytes than that.
  static std::optional<Filter> for_table(ByteView pages, size_t rival_bytes);
  static Filter read(RangeDecoder& in);
  void write(RangeEncoder& out) const;

  // A table is unlike what a dictionary was trained on, so it starts from even odds.
  bool is_table() const { return type >= Type::columns; }
  Shape table_shape() const { return {stride, 1}; }
  void apply(MutableBytes pages) const;
  void undo(MutableBytes pages) const;

  Type type = Type::none;
  uint32_t page_index = 0;  // For x86.
  uint32_t stride = 1;      // For a table: the bytes in a record.
};

}  // namespace dictfs::codecs::lzarith
