// What a user can say about how one file is compressed.
#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

#include "base/bytes.h"

namespace dictfs::codecs {

// Stored numbers, in order of effort.
enum class Mode : uint8_t { off = 0, fast = 1, standard = 2, max = 3, archive = 4 };

// Stored numbers. A type only orders and shortens candidate lists; decoding never needs it.
enum class DataType : uint8_t {
  unknown = 0,
  text = 1,
  source = 2,
  json = 3,
  markup = 4,
  log = 5,
  executable = 6,
  database = 7,
  numeric = 8,
  compressed = 9,
};
inline constexpr size_t kDataTypeCount = 10;

struct Policy {
  Mode mode = Mode::standard;
  DataType type = DataType::unknown;
  // False keeps every byte of the file out of new dictionaries, of any kind.
  bool learn = true;
};

// Mode::standard is called "default".
std::string_view name_of(Mode mode);
std::optional<Mode> parse_mode(std::string_view name);
std::string_view name_of(DataType type);
std::optional<DataType> parse_data_type(std::string_view name);

DataType guess_type_from_name(std::string_view file_name);
// Refines `by_name` with the start of the file. Cheap enough to call on each write of page 0.
DataType guess_type(DataType by_name, ByteView first_page);

}  // namespace dictfs::codecs
