#include "codecs/policy.h"

#include <gtest/gtest.h>

namespace dictfs::codecs {
namespace {

TEST(Policy, NamesParseBack) {
  for (size_t i = 0; i < kDataTypeCount; ++i) {
    EXPECT_EQ(parse_data_type(name_of(DataType(i))), DataType(i));
  }
  EXPECT_EQ(parse_mode("default"), Mode::standard);
  EXPECT_EQ(name_of(Mode::off), "off");
  EXPECT_EQ(parse_mode("standard"), std::nullopt);
  EXPECT_EQ(parse_data_type(""), std::nullopt);
  EXPECT_EQ(name_of(Mode(200)), "invalid");
}

TEST(Policy, TypeIsGuessedFromTheName) {
  EXPECT_EQ(guess_type_from_name("main.CPP"), DataType::source);
  EXPECT_EQ(guess_type_from_name("libc.so.6.1"), DataType::executable);
  EXPECT_EQ(guess_type_from_name("error.log.2.gz"), DataType::compressed);
  for (const char* name : {"", ".", "Makefile", "1.2", "a.c h", "a.\xff"}) {
    EXPECT_EQ(guess_type_from_name(name), DataType::unknown) << name;
  }
}

TEST(Policy, MagicBytesOverrideTheName) {
  EXPECT_EQ(guess_type(DataType::text, as_bytes("\177ELF")), DataType::executable);
  EXPECT_EQ(guess_type(DataType::log, as_bytes("{\"a\": 1}")), DataType::log);
  EXPECT_EQ(guess_type(DataType::unknown, as_bytes("{\"a\": 1}")), DataType::json);
  EXPECT_EQ(guess_type(DataType::unknown, as_bytes("\1\2\3")), DataType::unknown);
  EXPECT_EQ(guess_type(DataType::unknown, {}), DataType::unknown);
}

}  // namespace
}  // namespace dictfs::codecs
