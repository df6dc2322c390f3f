#include "store/meta/fields.h"

#include <algorithm>

namespace dictfs::store {

FieldWriter& FieldWriter::bytes(uint64_t tag, ByteView value) {
  if (value.empty()) return *this;
  ByteWriter out(stored_);
  out.varint(tag);
  out.sized_bytes(value);
  return *this;
}

FieldWriter& FieldWriter::number(uint64_t tag, uint64_t value) {
  Bytes digits;
  if (value != 0) ByteWriter(digits).varint(value);
  return bytes(tag, digits);
}

Fields::Fields(ByteView stored) : stored_(stored) {
  uint64_t previous = 0;
  for (ByteReader in(stored); !in.done();) {
    const uint64_t tag = in.varint();
    ByteReader::require(tag > previous && !in.sized_bytes().empty(), "stored fields are malformed");
    previous = tag;
  }
}

ByteView Fields::bytes(uint64_t tag) const {
  for (ByteReader in(stored_); !in.done();) {
    const uint64_t found = in.varint();
    const ByteView value = in.sized_bytes();
    if (found == tag) return value;
  }
  return {};
}

uint64_t Fields::number(uint64_t tag, uint64_t limit) const {
  ByteReader in(bytes(tag));
  const uint64_t value = in.done() ? 0 : in.varint(limit);
  in.expect_end();
  return value;
}

void write_text_and_fields(ByteWriter& out, std::string_view text, const FieldWriter& fields) {
  out.bytes(as_bytes(text));
  if (fields.view().empty()) return;
  out.byte(0);
  out.bytes(fields.view());
}

Fields read_text_and_fields(ByteReader& in, std::string& text) {
  const ByteView rest = in.rest();
  const size_t length = std::ranges::find(rest, 0) - rest.begin();
  text = as_text(rest.first(length));
  return Fields(rest.subspan(std::min(length + 1, rest.size())));
}

}  // namespace dictfs::store
