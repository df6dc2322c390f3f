// Sorts pages by what a small sample of their bytes looks like.
#pragma once

#include "base/bytes.h"
#include "codecs/policy.h"

namespace dictfs::codecs {

// Pages of one class share candidate lists and are learned from together.
struct PageClass {
  // DataType::compressed means that all byte values are about equally frequent.
  DataType type = DataType::unknown;
  bool is_x86_code = false;

  auto operator<=>(const PageClass&) const = default;
};

inline bool is_textual(DataType type) {
  return type >= DataType::text && type <= DataType::log;
}

// The bytes have the last word: `file_type` only chooses among the types that they could be.
PageClass classify_page(ByteView page, DataType file_type);

}  // namespace dictfs::codecs
