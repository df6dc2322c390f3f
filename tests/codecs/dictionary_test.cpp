#include "codecs/dictionary.h"

#include <zdict.h>
#include <zstd.h>

#include <set>

#include "codecs/encoder_cache.h"
#include "codecs/learning/sub_blocks.h"
#include "tests/codecs/compressor_rig.h"

namespace dictfs::codecs {
namespace {

DictionaryPtr plain(DictionaryKind kind, Bytes content) {
  return Dictionary::make(kind, DataType::unknown, std::move(content));
}

Bytes trained_content() {
  const Bytes json = samples::json(256 * kKiB, 1);
  return train_dictionary(std::vector<ByteView>{json}, 4 * kKiB, Mode::standard).value();
}

DictionaryPtr example_of(DictionaryKind kind) {
  const Bytes page = samples::json(kPageBytes, 2);
  switch (kind) {
    case DictionaryKind::fixed:
      return make_built_in_dictionaries().at(2);
    case DictionaryKind::first:
      return plain(kind, first_sub_block(page));
    case DictionaryKind::strided:
      return plain(kind, strided_sub_blocks(page));
    case DictionaryKind::learned:
      return plain(kind, trained_content());
    default:
      return Dictionary::catenate(
          {example_of(DictionaryKind::learned), example_of(DictionaryKind::first)});
  }
}

// What a later mount would make of it.
DictionaryPtr reloaded(const DictionaryPtr& dictionary) {
  if (dictionary->parts().empty()) {
    return Dictionary::unpack(dictionary->kind(), dictionary->type(), dictionary->pack());
  }
  std::vector<DictionaryPtr> parts;
  for (const DictionaryPtr& part : dictionary->parts()) parts.push_back(reloaded(part));
  return Dictionary::catenate(parts);
}

// The payload's length, after checking that a reloaded dictionary decodes it.
std::optional<size_t> round_trip(MethodId id, ByteView page, const DictionaryPtr& writer,
                                 const DictionaryPtr& reader, int level = 0) {
  std::array<uint8_t, 2 * kPageBytes> payload;
  const auto size = find_method(id)->encode(page, {writer.get(), level, page.size()}, payload);
  if (size) {
    EXPECT_TRUE(as_text(decode_page({1, id, reader}, {payload.data(), *size}, page.size())) ==
                as_text(page))
        << find_method(id)->name << " at length " << page.size();
  }
  return size;
}

class EveryKind : public testing::TestWithParam<DictionaryKind> {};

TEST_P(EveryKind, RoundTripsEveryLengthThroughStorage) {
  const DictionaryPtr writer = example_of(GetParam());
  const DictionaryPtr reader = reloaded(writer);
  const Bytes data = samples::json(2 * kPageBytes, 3);
  for (const MethodId method : {MethodId::lz4, MethodId::zstd, MethodId::zstd_x86}) {
    for (size_t length = 0; length <= kPageBytes; ++length) {
      const auto size = round_trip(method, ByteView(data).subspan(length, length), writer, reader);
      ASSERT_TRUE(size || length < 512) << length;
    }
  }
}

TEST_P(EveryKind, HasANameThatParses) {
  EXPECT_EQ(parse_dictionary_kind(name_of(GetParam())), GetParam());
}

INSTANTIATE_TEST_SUITE_P(Dictionary, EveryKind,
                         testing::Values(DictionaryKind::fixed, DictionaryKind::first,
                                         DictionaryKind::strided, DictionaryKind::learned,
                                         DictionaryKind::catenated),
                         [](const auto& test) { return std::string(name_of(test.param)); });

TEST(Dictionary, StridedTakesTheStartOfEachSubBlock) {
  Bytes page(1034);
  for (size_t i = 0; i < page.size(); ++i) page[i] = i % 512 < 64 ? 1 + i / 512 : 0;
  Bytes expected(64, 1);
  expected.resize(128, 2);
  expected.resize(138, 3);
  EXPECT_EQ(strided_sub_blocks(page), expected);
  EXPECT_EQ(first_sub_block(page), Bytes(page.begin(), page.begin() + 512));
}

TEST(Dictionary, CatenationHasTheFirstTablesAndEveryHistory) {
  const DictionaryPtr piece = example_of(DictionaryKind::first);
  const DictionaryPtr learned = example_of(DictionaryKind::learned);
  const DictionaryPtr joined = Dictionary::catenate({piece, learned});
  const std::string_view tables =
      as_text(learned->content()).substr(0, learned->content().size() - learned->history().size());
  EXPECT_EQ(as_text(joined->content()), std::string(tables) +
                                            std::string(as_text(piece->content())) +
                                            std::string(as_text(learned->history())));
  EXPECT_THROW(Dictionary::catenate({piece}), Error);
  EXPECT_THROW(Dictionary::catenate({joined, piece}), Error);
}

TEST(Dictionary, SubBlockOfAStoredDictionaryFileIsPlainBytes) {
  const Bytes file = trained_content();
  const DictionaryPtr piece = plain(DictionaryKind::first, first_sub_block(file));
  EXPECT_FALSE(piece->has_entropy_tables());
  for (const DictionaryPtr& dictionary : {piece, Dictionary::catenate({piece, piece})}) {
    EXPECT_LT(
        round_trip(MethodId::zstd, piece->content(), dictionary, reloaded(dictionary)).value(),
        32U);
  }
}

TEST(Dictionary, TheFarEndOfALargeOneIsInReachAtEveryLevel) {
  const DictionaryPtr large = plain(DictionaryKind::fixed, samples::random(300 * kKiB, 4));
  for (const int level : {3, 5, 19}) {
    EXPECT_LT(
        round_trip(MethodId::zstd, large->content().first(kPageBytes), large, large, level).value(),
        1000U);
  }
}

TEST(Dictionary, OutputOfZstdsOwnTrainerWorks) {
  const Bytes json = samples::json(128 * kKiB, 5);
  const std::vector<size_t> sizes(128, kKiB);
  Bytes content(4 * kKiB);
  const size_t size =
      ZDICT_trainFromBuffer(content.data(), content.size(), json.data(), sizes.data(), 128);
  ASSERT_FALSE(ZDICT_isError(size));
  content.resize(size);
  const DictionaryPtr dictionary = plain(DictionaryKind::fixed, content);
  EXPECT_TRUE(dictionary->has_entropy_tables());
  const Bytes page = samples::json(600, 6);
  EXPECT_LT(round_trip(MethodId::zstd, page, dictionary, reloaded(dictionary)).value(),
            round_trip(MethodId::zstd, page, nullptr, nullptr).value());
}

TEST(Dictionary, TrainedContentIsInZstdsFormatAndWithinItsCapacity) {
  const Bytes content = trained_content();
  EXPECT_LE(content.size(), 4 * kKiB);
  EXPECT_NE(ZSTD_getDictID_fromDict(content.data(), content.size()), 0U);
}

TEST(Dictionary, TrainingOnNothingUsefulGivesNothing) {
  for (const Bytes& sample :
       {Bytes(), Bytes(3, 'a'), samples::random(kMiB, 7), samples::text(kPageBytes, 8)}) {
    EXPECT_FALSE(train_dictionary(std::vector<ByteView>{sample}, 16 * kKiB, Mode::standard));
  }
  const Bytes json = samples::json(64 * kKiB, 9);
  EXPECT_FALSE(train_dictionary(std::vector<ByteView>{json}, 100, Mode::standard));
}

TEST(Dictionary, ImpossibleSizesAreRefused) {
  EXPECT_THROW(plain(DictionaryKind::fixed, {}), Error);
  EXPECT_THROW(plain(DictionaryKind::fixed, Bytes(kMaxDictionaryBytes + 1)), Error);
  // A frame that claims a terabyte.
  const Bytes bomb = {0x28, 0xb5, 0x2f, 0xfd, 0xe0, 0, 0, 0, 0, 0, 1, 0, 0, 1, 0, 0};
  EXPECT_THROW(Dictionary::unpack(DictionaryKind::learned, DataType::unknown, bomb), Error);
}

TEST(Dictionary, DamagedContentIsRefusedOrStillRoundTrips) {
  const Bytes sound = trained_content();
  const Bytes page = samples::json(kPageBytes, 10);
  size_t refused = 0;
  for (size_t at = 0; at < 200; ++at) {
    Bytes flipped = sound;
    flipped[at] ^= 1 << at % 8;
    for (const Bytes& content : {flipped, copy_of(ByteView(sound).first(at + 1))}) {
      DictionaryPtr dictionary;
      try {
        dictionary = plain(DictionaryKind::fixed, content);
      } catch (const Error& error) {
        EXPECT_EQ(error.kind(), Error::Kind::corruption);
        ++refused;
        continue;
      }
      round_trip(MethodId::zstd, page, dictionary, dictionary);
      round_trip(MethodId::lz4, page, dictionary, dictionary);
    }
  }
  EXPECT_GT(refused, 50U);
}

TEST(Dictionary, TruncatedPackedBytesAreCorrupt) {
  const DictionaryPtr dictionary = example_of(DictionaryKind::first);
  for (size_t length = 0; length < dictionary->pack().size(); ++length) {
    EXPECT_THROW(Dictionary::unpack(DictionaryKind::first, DataType::unknown,
                                    dictionary->pack().first(length)),
                 Error);
  }
}

TEST(Dictionary, BuiltInOnesAreStaticAndOnePerType) {
  std::set<DataType> types;
  for (const DictionaryPtr& dictionary : make_built_in_dictionaries()) {
    EXPECT_EQ(dictionary->kind(), DictionaryKind::fixed);
    EXPECT_EQ(dictionary->id(), DictionaryId::none);
    types.insert(dictionary->type());
  }
  EXPECT_EQ(types.size(), 7U);
}

TEST(EncoderCache, DropsTheLeastRecentlyUsedTablesToStayInBudget) {
  EncoderCache cache(250);
  std::vector<int> built;
  for (const int level : {1, 2, 1, 3, 1, 2}) {
    cache.get({nullptr, MethodId::zstd, level}, [&] {
      built.push_back(level);
      return EncoderCache::Tables{nullptr, 100};
    });
    EXPECT_LE(cache.held_bytes(), 250U);
  }
  EXPECT_EQ(built, (std::vector{1, 2, 3, 2}));
}

TEST(EncoderCache, TablesGoWithTheirDictionary) {
  const size_t before = EncoderCache::shared().held_bytes();
  DictionaryPtr dictionary = example_of(DictionaryKind::first);
  round_trip(MethodId::zstd, samples::json(500, 11), dictionary, dictionary);
  EXPECT_GT(EncoderCache::shared().held_bytes(), before);
  dictionary.reset();
  EXPECT_EQ(EncoderCache::shared().held_bytes(), before);
}

}  // namespace
}  // namespace dictfs::codecs
