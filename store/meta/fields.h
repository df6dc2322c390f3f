// Optional tagged fields, which let a row grow without a new format. A field that is zero or empty
// is not stored. A reader passes over tags that it does not know, and drops them if it writes the
// row again, so a field that must be understood or kept also needs a feature flag.
#pragma once

#include <string>
#include <string_view>

#include "base/serial.h"

namespace dictfs::store {

// Tags must ascend.
class FieldWriter {
 public:
  FieldWriter& bytes(uint64_t tag, ByteView value);
  FieldWriter& number(uint64_t tag, uint64_t value);
  ByteView view() const { return stored_; }

 private:
  Bytes stored_;
};

// Borrows untrusted bytes, and throws a corruption error if they are malformed.
class Fields {
 public:
  explicit Fields(ByteView stored);

  ByteView bytes(uint64_t tag) const;
  uint64_t number(uint64_t tag, uint64_t limit = UINT64_MAX) const;

 private:
  ByteView stored_;
};

// A row that ends in text has its fields after a zero byte, which the text cannot hold.
void write_text_and_fields(ByteWriter& out, std::string_view text, const FieldWriter& fields);
Fields read_text_and_fields(ByteReader& in, std::string& text);

}  // namespace dictfs::store
