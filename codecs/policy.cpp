#include "codecs/policy.h"

#include <algorithm>
#include <array>
#include <cctype>
#include <string>

#include "codecs/names.h"

namespace dictfs::codecs {
namespace {

using namespace std::string_view_literals;

constexpr std::array kModeNames = {"off"sv, "fast"sv, "default"sv, "max"sv, "archive"sv};
constexpr std::array<std::string_view, kDataTypeCount> kTypeNames = {
    "unknown", "text",       "source",   "json",    "markup",
    "log",     "executable", "database", "numeric", "compressed"};

struct Clue {
  std::string_view text;
  DataType type;
};

// Each extension has a space on both sides.
constexpr std::array kExtensions = {
    Clue{" txt md rst csv tsv tex po pod adoc eml mbox ini conf cfg yaml yml toml ",
         DataType::text},
    Clue{" c h cc cpp cxx hh hpp s rs go py pyi js mjs ts jsx tsx java kt cs swift rb php pl pm sh"
         " lua sql css cmake mk ",
         DataType::source},
    Clue{" json jsonl ndjson geojson ipynb ", DataType::json},
    Clue{" html htm xhtml xml svg xsd xsl plist ", DataType::markup},
    Clue{" log ", DataType::log},
    Clue{" so o a ko exe dll dylib rlib bc wasm class pyc ", DataType::executable},
    Clue{" db sqlite sqlite3 db-wal mdb ibd dbf ", DataType::database},
    Clue{" npy f32 f64 fits wav pcm h5 nc ", DataType::numeric},
    Clue{" gz tgz bz2 xz zst lz4 zip 7z rar jar whl deb rpm jpg jpeg png gif webp mp3 mp4 mkv"
         " webm ogg flac woff2 ",
         DataType::compressed},
};

constexpr std::array kMagicBytes = {
    Clue{"\177ELF", DataType::executable},
    Clue{"\0asm"sv, DataType::executable},
    Clue{"BC\xc0\xde", DataType::executable},
    Clue{"MZ\x90", DataType::executable},
    Clue{"\xcf\xfa\xed\xfe", DataType::executable},
    Clue{"SQLite format 3", DataType::database},
    Clue{"\x93NUMPY", DataType::numeric},
    Clue{"SIMPLE  =", DataType::numeric},
    Clue{"\x1f\x8b\x08", DataType::compressed},
    Clue{"\x28\xb5\x2f\xfd", DataType::compressed},
    Clue{"\3757zXZ", DataType::compressed},
    Clue{"7z\xbc\xaf", DataType::compressed},
    Clue{"PK\x03\x04", DataType::compressed},
    Clue{"\x89PNG", DataType::compressed},
    Clue{"\xff\xd8\xff", DataType::compressed},
    Clue{"<?xml", DataType::markup},
    Clue{"<!DOCTYPE", DataType::markup},
    Clue{"<!doctype", DataType::markup},
    Clue{"<html", DataType::markup},
    Clue{"#!/", DataType::source},
};

bool is_digit(char character) {
  return character >= '0' && character <= '9';
}

DataType type_of_extension(std::string_view extension) {
  if (extension.find(' ') != std::string_view::npos) return DataType::unknown;
  std::string word = " ";
  for (const unsigned char character : extension) {
    word += static_cast<char>(std::tolower(character));
  }
  word += ' ';
  for (const Clue& clue : kExtensions) {
    if (clue.text.find(word) != std::string_view::npos) return clue.type;
  }
  return DataType::unknown;
}

DataType guess_kind_of_text(std::string_view start) {
  const auto is_binary = [](unsigned char byte) { return byte < '\t'; };
  if (start.empty() || std::ranges::any_of(start, is_binary)) return DataType::unknown;
  if (start.starts_with('{') || start.starts_with("[{") || start.starts_with("[\n")) {
    return DataType::json;
  }
  if (start.starts_with("/*") || start.starts_with("//") || start.starts_with("#include")) {
    return DataType::source;
  }
  return DataType::text;
}

}  // namespace

std::string_view name_of(Mode mode) {
  return name_in(kModeNames, mode);
}

std::optional<Mode> parse_mode(std::string_view name) {
  return value_in<Mode>(kModeNames, name);
}

std::string_view name_of(DataType type) {
  return name_in(kTypeNames, type);
}

std::optional<DataType> parse_data_type(std::string_view name) {
  return value_in<DataType>(kTypeNames, name);
}

DataType guess_type_from_name(std::string_view file_name) {
  // Numbers after the extension are versions or rotations: libc.so.6, error.log.1.
  for (size_t dot = file_name.rfind('.'); dot != std::string_view::npos;
       dot = file_name.rfind('.')) {
    const std::string_view extension = file_name.substr(dot + 1);
    if (!std::ranges::all_of(extension, is_digit)) return type_of_extension(extension);
    file_name = file_name.substr(0, dot);
  }
  return DataType::unknown;
}

DataType guess_type(DataType by_name, ByteView first_page) {
  constexpr size_t kTelltaleBytes = 256;
  const std::string_view start = as_text(first_page).substr(0, kTelltaleBytes);
  for (const Clue& clue : kMagicBytes) {
    if (start.starts_with(clue.text)) return clue.type;
  }
  return by_name != DataType::unknown ? by_name : guess_kind_of_text(start);
}

}  // namespace dictfs::codecs
