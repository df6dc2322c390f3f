#include <gtest/gtest.h>

#include <array>

#include "base/lru_cache.h"
#include "base/serial.h"
#include "base/text.h"

namespace dictfs {
namespace {

TEST(Text, SizesReadAsPeopleTypeThem) {
  for (const char* text : {"10G", "10GiB", "10g", "10 GB", "10240m", "10737418240"}) {
    EXPECT_EQ(parse_size(text), uint64_t{10} << 30) << text;
  }
  EXPECT_EQ(parse_size("1.5k"), 1536U);
}

TEST(Text, NonsenseAndOverflowAreNotSizes) {
  for (const char* text : {"", "G", "-1", "1X", "1Gx", "1.5", "1.G", "16E", "1e3", "1,5G"}) {
    EXPECT_EQ(parse_size(text), std::nullopt) << text;
  }
}

TEST(Text, SizesPrintInTheLargestUnitThatFits) {
  EXPECT_EQ(format_size(1023), "1023 B");
  EXPECT_EQ(format_size(1536), "1.5 KiB");
  EXPECT_EQ(format_size(kMiB - 1), "1.0 MiB");
  EXPECT_EQ(format_size(UINT64_MAX), "16.0 EiB");
}

TEST(Text, NamesCannotControlATerminal) {
  EXPECT_EQ(printable("a\n\x1b[2J\xc2\x9b"), "a\\x0a\\x1b[2J\\xc2\\x9b");
  EXPECT_EQ(printable("caf\xc3\xa9"), "caf\xc3\xa9");
}

TEST(Text, InvalidUtf8IsEscapedByteByByte) {
  EXPECT_EQ(valid_utf8("\xff\n\xc0\xaf\xed\xa0\x80\xe2\x82"),
            "\\xff\n\\xc0\\xaf\\xed\\xa0\\x80\\xe2\\x82");
}

TEST(Text, OnlyNearMissesGetASuggestion) {
  constexpr std::array<std::string_view, 3> kChoices = {"mount", "unmount", "snapshot"};
  EXPECT_EQ(closest_match("moutn", kChoices), "mount");
  EXPECT_EQ(closest_match("snap", kChoices), "snapshot");
  EXPECT_EQ(closest_match("frobnicate", kChoices), std::nullopt);
}

TEST(Serial, ExtremeNumbersRoundTrip) {
  Bytes bytes;
  ByteWriter writer(bytes);
  writer.varint(UINT64_MAX);
  writer.signed_varint(INT64_MIN);
  writer.fixed(0x030201, 3);
  ByteReader reader(bytes);
  EXPECT_EQ(reader.varint(), UINT64_MAX);
  EXPECT_EQ(reader.signed_varint(), INT64_MIN);
  EXPECT_EQ(copy_of(reader.rest()), (Bytes{1, 2, 3}));
}

TEST(Serial, ShortOrOverlongInputIsCorruption) {
  const Bytes unfinished = {0x80};
  EXPECT_THROW(ByteReader(unfinished).varint(), Error);
  const Bytes overlong(11, 0xff);
  EXPECT_THROW(ByteReader(overlong).varint(), Error);
}

TEST(LruCache, DropsWhatWasUsedLongestAgoButNeverTheNewest) {
  LruCache<char, int> cache(10);
  for (const char key : {'a', 'b'}) cache.insert(key, std::make_shared<int>(), 5);
  cache.find('a');
  cache.insert('c', std::make_shared<int>(), 5);
  EXPECT_TRUE(cache.find('a'));
  EXPECT_FALSE(cache.find('b'));
  cache.insert('d', std::make_shared<int>(), 11);
  EXPECT_FALSE(cache.find('a'));
  EXPECT_TRUE(cache.find('d'));
}

}  // namespace
}  // namespace dictfs
