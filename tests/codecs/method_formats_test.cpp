// The sources' worked examples, and the bytes of docs/format-methods.md. Stores hold these bytes: a
// change that fails a decoding test here makes stored data unreadable.
#include <gtest/gtest.h>

#include <algorithm>
#include <bit>
#include <set>
#include <string>
#include <tuple>

#include "base/serial.h"
#include "codecs/dictionary.h"
#include "codecs/methods/bitsplit_transform.h"
#include "codecs/methods/records_identifier.h"
#include "tests/codecs/payloads.h"
#include "tests/support/sample_data.h"

namespace dictfs::codecs {
namespace {

// Spaces are ignored.
Bytes hex(std::string digits) {
  std::erase(digits, ' ');
  Bytes bytes;
  for (size_t at = 0; at < digits.size(); at += 2) {
    bytes.push_back(static_cast<uint8_t>(std::stoul(digits.substr(at, 2), nullptr, 16)));
  }
  return bytes;
}

Bytes text(std::string_view characters) {
  return copy_of(as_bytes(characters));
}

Bytes join(std::initializer_list<Bytes> pieces) {
  Bytes joined;
  for (const Bytes& piece : pieces) ByteWriter(joined).bytes(piece);
  return joined;
}

Bytes repeat(const Bytes& piece, size_t times) {
  Bytes repeated;
  for (size_t i = 0; i < times; ++i) ByteWriter(repeated).bytes(piece);
  return repeated;
}

Bytes encode(std::string_view method, ByteView page) {
  return try_encode(*find_method(method), page).value_or(Bytes());
}

void expect_stored_as(std::string_view method, const Bytes& page, const Bytes& payload) {
  EXPECT_EQ(encode(method, page), payload);
  EXPECT_EQ(try_decode(*find_method(method), payload, page.size()), page);
}

TEST(Raw, IsThePage) {
  expect_stored_as("raw", text("page"), text("page"));
}

TEST(Fill, IsTheRepeatedByte) {
  expect_stored_as("fill", Bytes(kPageBytes, 0x2a), {0x2a});
}

TEST(Rle, RunsOfThePreviousValueNeedNoValueByte) {
  expect_stored_as("rle", hex("6162 000000 7878787878 63"), hex("41 6162  13 78  20 63"));
  expect_stored_as("rle", text("xxxxxaxx"), hex("13 78  20 61"));
}

TEST(Rle, LongFieldsContinueInVarints) {
  expect_stored_as("rle", join({text("abcdefgh"), Bytes(1000, 'z')}),
                   join({hex("ff 01"), text("abcdefgh"), hex("7a d707")}));
}

TEST(Arith, PinsItsModel) {
  expect_stored_as("arith", text("abracadabra"), hex("6179f1d79bfaa7"));
}

TEST(Lzrun, StringsAlternateAndStartWithTheirCounts) {
  expect_stored_as("lzrun", text("abcdefgh-abcdefg"),
                   join({{9}, text("abcdefgh-"), hex("01 0910")}));
}

TEST(Lzrun, OpensWithLiteralsAndMatchesOnlyWhatIsInThePayload) {
  // A coder that matched against its output would need one unit for all of the rest.
  expect_stored_as("lzrun", Bytes(24, 'a'), join({{8}, Bytes(8, 'a'), hex("02 0820 0a20")}));
}

TEST(Lzrun, TakesTheLongestMatchNotTheNearest) {
  const Bytes literals = text("abcdefgh1abcde2");
  const Bytes page = join({literals, text("bcdefgh")});
  expect_stored_as("lzrun", page, join({{15}, literals, hex("01 0e10")}));
}

TEST(Lzrun, DoesNotMatchACountThatMayStillChange) {
  // When the second 08 comes, the count before "abcdefgh" is 8 too, but only until the next
  // literal.
  const Bytes page = join({text("abcdefgh"), {8}, text("abcde"), text("12")});
  expect_stored_as("lzrun", page, join({{16}, page}));
}

TEST(Mask, FollowsTheSourcesExample) {
  // The bitmap is 1 0 0 1 1, from the lowest bit.
  expect_stored_as("mask", text("cabcc"), {'c', 0b11001, 'a', 'b'});
}

TEST(Mask, RepeatsOnTheRemainderWhileThatShrinks) {
  expect_stored_as("mask", text("aaaabbxbaaaabyba"), hex("61 0f8f  62 5b  7879"));
}

TEST(Mask, LeavesAloneWhatIsShortOrWouldNotShrink) {
  expect_stored_as("mask", text("cccc"), text("cccc"));
  expect_stored_as("mask", text("cabdc"), text("cabdc"));
}

TEST(Lzw, ACodeMayNameTheStringThatItCompletes) {
  // The codes are a, b, 256 for "ab" and 258 for "aba".
  expect_stored_as("lzw", text("abababa"), hex("6162feff03"));
}

TEST(Bitsplit, DealsBitsAsInTheSourcesExample) {
  Bytes first;
  Bytes second;
  bitsplit::deal_bits(Bytes{0b01011101, 0b10100110, 0, 0, 0, 0, 0, 0}, 0b10011011, first, second);
  EXPECT_EQ(first, (Bytes{0b01001101, 0b10, 0, 0, 0}));
  EXPECT_EQ(second, (Bytes{0b011101, 0, 0}));
}

TEST(Bitsplit, InvertsColumnsThatAreMostlyZero) {
  // Bit 1 is set in exactly half of the bytes, and stays.
  EXPECT_EQ(bitsplit::choose_inversion_key(Bytes{0b0111, 0b0011, 0b0001, 0b1000}), 0b11111100);
}

uint8_t keyword_by_counting_every_pattern(const Bytes& packet) {
  std::tuple<ptrdiff_t, int, unsigned> best;
  for (unsigned pattern = 1; pattern < 256; ++pattern) {
    const auto contains = [&](uint8_t byte) { return (byte & pattern) == pattern; };
    best =
        std::max(best, {std::ranges::count_if(packet, contains), std::popcount(pattern), pattern});
  }
  return static_cast<uint8_t>(std::get<2>(best));
}

TEST(Bitsplit, KeywordIsTheOneThatCountingEveryPatternGives) {
  for (uint64_t seed = 0; seed < 600; ++seed) {
    // Short packets have the most ties.
    const Bytes packet = samples::kKinds[seed % samples::kKinds.size()].make(1 + seed % 13, seed);
    ASSERT_EQ(bitsplit::choose_keyword(packet), keyword_by_counting_every_pattern(packet))
        << "seed " << seed;
  }
}

TEST(Bitsplit, TransformIsKeyKeywordsFirstBlocksSecondBlocks) {
  // The key makes these ff fe fd ff: the top six bits are always set, and go to the first block.
  EXPECT_EQ(bitsplit::transform(hex("43 42 41 43")), hex("bc fc 000000000000 2400"));
}

TEST(Bitsplit, ARoundIsItsTagAndTheCodedTransform) {
  expect_stored_as("bitsplit", text("CBAC"), hex("01 44 bcfc 40 2400"));
}

TEST(Bitsplit, HalvesBytesWithFourConstantBitsButNeverShrinksRandomOnes) {
  Bytes page = samples::random(kPageBytes, 1);
  EXPECT_GT(encode("bitsplit", page).size(), kPageBytes);
  for (uint8_t& byte : page) byte = (byte & 0b01100101) | 0b10000010;
  EXPECT_LT(encode("bitsplit", page).size(), kPageBytes / 2 + 32);
}

TEST(Records, OneIdentifierStandsForSixtyFourZeros) {
  expect_stored_as("records", Bytes(64), {0});
}

TEST(Records, AShortPageIsPaddedToAWholeRecord) {
  expect_stored_as("records", hex("00 81 00 02"), hex("04 0a00000000000000 8102"));
}

TEST(Records, IdentifiersComeFirstAndGiveCodingAndLength) {
  const Bytes noise = samples::random(64, 1);
  const Bytes page = join({noise, Bytes(64), Bytes(64, 0x7f), hex("00 81 00 02"), Bytes(60),
                           hex("0000 0101010101010101")});
  expect_stored_as("records", page,
                   join({hex("01 00 02 04 41"), noise, Bytes(56, 0xff),
                         hex("0a00000000000000 8102"), hex("fc03000000000000 81402010080402")}));
}

// The table that puts the values 0 to 255 into the tiers in that order.
Bytes ascending_table() {
  return join({Bytes(16), Bytes(16, 0xff), Bytes(8), Bytes(8, 0xff), hex("00000000 ffffffff"),
               hex("0000 ffff")});
}

TEST(Records, TheLowFourBitsOfAHuffmanCodeTellItsLength) {
  // The last code of each tier: 11110, 111101, 11111011, 1111110111 and 11111111111.
  const Bytes payload = join({hex("8b 1f00000000000000 bedfbfffff"), ascending_table()});
  EXPECT_EQ(try_decode(*find_method("records"), payload, 5), (Bytes{15, 31, 63, 127, 255}));
}

TEST(Records, UsesHuffmanCodesOnlyWhenTheyRepayTheTable) {
  EXPECT_EQ(encode("records", Bytes(size_t{3} * 64, 1)).size(), 3 * (1 + 56));
  expect_stored_as("records", Bytes(size_t{4} * 64, 1),
                   join({Bytes(4, 111), repeat(hex("4208218410"), 32), ascending_table()}));
}

TEST(Records, TheGoldenPageUsesAllSevenCodings) {
  const Bytes payload = encode("records", samples::mixed(kPageBytes, 7));
  std::set<records::Coding> codings;
  for (size_t i = 0; i < kRecordsPerPage; ++i) {
    codings.insert(records::layout_of(payload.at(i)).coding);
  }
  EXPECT_EQ(codings.size(), 7);
}

uint64_t fnv1a(ByteView bytes) {
  uint64_t hash = 0xcbf29ce484222325;
  for (const uint8_t byte : bytes) hash = (hash ^ byte) * 0x100000001b3;
  return hash;
}

TEST(GoldenPayloads, WholePagesEncodeToThePinnedBytesAndBack) {
  const Bytes mixed = samples::mixed(kPageBytes, 7);
  const Bytes prose = samples::text(1001, 7);
  const Bytes noise = samples::random(kPageBytes, 7);            // Fills lzw's table.
  const Bytes cycle = repeat({0, 37, 74, 111}, kPageBytes / 4);  // Nests bitsplit's rounds.
  const std::vector<std::tuple<std::string_view, Bytes, size_t, uint64_t>> goldens = {
      {"rle", prose, 1004, 0xef239af366ce8ae3},      {"rle", mixed, 3010, 0x4e0cb34318585678},
      {"arith", prose, 560, 0x98e39df6f7acf6c6},     {"arith", mixed, 2483, 0x269d614a05a3b4b8},
      {"lzrun", prose, 682, 0x3cfae928550bf5fc},     {"lzrun", mixed, 2808, 0x9d1596c04f34b3f6},
      {"mask", prose, 974, 0xa22b718fc581be5},       {"mask", mixed, 3716, 0x66440bd226dacdc2},
      {"lzw", prose, 550, 0xc931b2ea8a9bbc04},       {"lzw", noise, 5190, 0xb45eb920eb69aa04},
      {"lzw", mixed, 2498, 0x95d9e8b4589323dc},      {"bitsplit", prose, 833, 0x7374d820f7e88c3e},
      {"bitsplit", mixed, 3195, 0x7ce6dd68fdb360f1}, {"records", prose, 732, 0xceee542c1748f7a},
      {"records", mixed, 2687, 0x7788ea6f07593c7e},  {"bitsplit", cycle, 135, 0xd08f64010a328541},
  };
  for (const auto& [method, page, size_bytes, hash] : goldens) {
    SCOPED_TRACE(method);
    const Bytes payload = encode(method, page);
    EXPECT_EQ(payload.size(), size_bytes);
    EXPECT_EQ(fnv1a(payload), hash);
    EXPECT_EQ(try_decode(*find_method(method), payload, page.size()), page);
  }
}

TEST(Zstd, IsABlockWithoutItsHeaders) {
  // Two literals as they are, and no sequences.
  EXPECT_EQ(try_decode(*find_method("zstd"), hex("10 6162 00"), 2), text("ab"));
}

// A library's encoder may improve, so only decoding is pinned.
TEST(GoldenPayloads, LibraryPayloadsDecodeToThePinnedPage) {
  const Bytes page = samples::json(150, 7);
  const DictionaryPtr dictionary =
      Dictionary::make(DictionaryKind::fixed, DataType::json, samples::json(2000, 1));
  const auto decode = [&](std::string_view method, const Dictionary* with, const char* payload) {
    return try_decode(*find_method(method), hex(payload), page.size(), with);
  };
  EXPECT_EQ(decode("lz4", nullptr,
                   "f2237b226964223a203331313031352c20226e616d65223a202277696e746572222c20226c6f"
                   "636174696f6e223a207b227265670b00302269731d00f3187368656c66223a2032387d2c2022"
                   "696e5f73746f636b223a20747275652c2022646573637269704000005600e3646f7720626574"
                   "7765656e227d0a7f00f0013638363036352c20226e616d65223a20"),
            page);
  EXPECT_EQ(decode("lz4", dictionary.get(),
                   "03da0167333131303135da014f77696e74db010a196957002f3238d800127377696e646f7720"
                   "e301065403f0013638363036352c20226e616d65223a20"),
            page);
  EXPECT_EQ(decode("zstd", nullptr,
                   "f246171a80a93abafae544ca802a81204b8c614620cd3f4035a8e4a4b1c3e840080234be99cf"
                   "65c16fa985b2d452dd2619cc199f48cb35c2ea6d1a48c078839288d6f487645f8cdfa52e494b"
                   "b9cd59bad577e35391ec6d06e7384760bcd22f010600603481a56661c187900f283bc4438102"),
            page);
  EXPECT_EQ(decode("zstd", dictionary.get(),
                   "803031357769693277696e3638363036350a0060d755d960be128035b5f6392d0e065bd8ffb5"
                   "3088333d9c81"),
            page);
}

TEST(GoldenPayloads, X86PayloadDecodesWithItsPageIndex) {
  const Bytes page = repeat(hex("e810ffffff 488d0520300000 9090909090909090"), 6);
  const Bytes payload =
      hex("0500d0e8004f1500488d0500802c0090e8004f29403d545168657c79900b00a008180e700606"
          "01fcc0c00017301ce0ece6c832f005");
  EXPECT_EQ(try_decode(*find_method("zstd-x86"), payload, page.size()), page);
}

struct Corruption {
  std::string_view method;
  Bytes payload;
  size_t page_bytes;
  std::string_view cause;
};

// A bitsplit payload whose rounds all use rle, with `rounds` of them.
Bytes nest_bitsplit(size_t rounds) {
  Bytes payload = join({{1}, encode("rle", bitsplit::transform(text("page")))});
  for (size_t i = 1; i < rounds; ++i) {
    payload = join(
        {{3, static_cast<uint8_t>(payload.size())}, encode("rle", bitsplit::transform(payload))});
  }
  return payload;
}

TEST(Bitsplit, DecodesFourRounds) {
  EXPECT_EQ(try_decode(*find_method("bitsplit"), nest_bitsplit(4), 4), text("page"));
}

TEST(CorruptPayloads, AreRefusedWithTheirCause) {
  const std::vector<Corruption> corruptions = {
      {"raw", text("page"), 5, "wrong length"},
      {"fill", hex("2a2a"), 2, "not one byte"},
      {"lz4", hex("00"), 0, "impossible length"},
      {"lz4", hex("10 61"), 2, "does not decode"},
      {"zstd", Bytes(4353), kPageBytes, "too long"},
      {"zstd", hex("10 6162 00"), 3, "does not decode"},
      {"zstd-x86", hex("0020 10 6162 00"), 2, "out of range"},
      {"rle", hex("60 616263"), 2, "literals overrun"},
      {"rle", hex("03"), 4, "run overruns"},
      {"rle", hex("0f ffffffffffffffffff01"), 16, "out of range"},
      {"rle", hex("00 00"), 2, "trailing bytes"},
      {"arith", {}, 100, "wrong length"},
      {"arith", Bytes(9), 1, "wrong length"},
      {"lzrun", hex("02 6162 01 0400"), 8, "points outside"},           // Before the payload.
      {"lzrun", hex("06 616263646566 01 0400"), 12, "points outside"},  // Into the unit itself.
      {"lzrun", hex("06 616263646566 01 0600"), 11, "overruns the page"},
      {"mask", hex("63 39 6162"), 5, "past its end"},
      {"mask", hex("63 11 6162"), 5, "saves nothing"},
      {"mask", hex("63 1f 61"), 5, "trailing bytes"},
      {"mask", hex("63"), 5, "ends early"},
      {"lzw", hex("6162feff03"), 6, "overruns the page"},
      {"lzw", hex("61"), 2, "wrong length"},
      {"bitsplit", hex("04"), 1, "unknown tag"},
      {"bitsplit", hex("03 8120"), 1, "out of range"},
      {"bitsplit", nest_bitsplit(5), 4, "too many rounds"},
      {"records", {190}, 64, "unknown identifier"},
      {"records", Bytes(64, 1), kPageBytes, "ends early"},
      {"records", hex("03 0300000000000000 61"), 64, "disagrees"},
      {"records", join({hex("87 0100000000000000 00"), Bytes(60)}), 64, "does not fit"},
      {"records", join({hex("87"), Bytes(9, 0xff), ascending_table()}), 64, "wrong length"},
      {"records", join({hex("87"), Bytes(9), ascending_table()}), 64, "wrong length"},
  };
  for (const Corruption& corruption : corruptions) {
    SCOPED_TRACE(std::string(corruption.method) + ": " + std::string(corruption.cause));
    Bytes page(corruption.page_bytes);
    try {
      find_method(corruption.method)->decode(corruption.payload, nullptr, page);
      ADD_FAILURE() << "decoded";
    } catch (const Error& error) {
      EXPECT_EQ(error.kind(), Error::Kind::corruption);
      EXPECT_NE(std::string_view(error.what()).find(corruption.cause), std::string_view::npos)
          << error.what();
    }
  }
}

}  // namespace
}  // namespace dictfs::codecs
