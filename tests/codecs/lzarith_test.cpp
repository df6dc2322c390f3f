// What the tests of every method leave out: lzarith's models, bases and filters.
#include "codecs/lzarith/lzarith.h"

#include <gtest/gtest.h>

#include <random>
#include <string>

#include "codecs/lzarith/filters.h"
#include "codecs/lzarith/model_trainer.h"
#include "codecs/methods/zstd_bases.h"
#include "tests/codecs/compressor_rig.h"

namespace dictfs::codecs::lzarith {
namespace {

Bytes end_to_end(ByteView first, ByteView second) {
  Bytes both = copy_of(first);
  ByteWriter(both).bytes(second);
  return both;
}

DictionaryPtr dictionary_of(ByteView model, ByteView strings) {
  return Dictionary::make(DictionaryKind::learned, DataType::unknown, end_to_end(model, strings));
}

// Not trained, so that it is the same in every release.
Bytes arbitrary_model(Shape shape, uint64_t seed) {
  Bytes codes = samples::random(Model::row_at(shape.context_count()), seed);
  for (Code& code : codes) code = code < 190 ? 0 : code - 94;
  return Model::store(shape, codes);
}

// Records of 12 bytes: a time that rises unevenly, and a reading that wanders.
Bytes table(size_t size_bytes, uint64_t seed) {
  Bytes bytes;
  uint64_t time = 1'700'000'000'000;
  uint64_t reading = 1 << 20;
  for (const uint8_t noise : samples::random(size_bytes / 12 + 1, seed)) {
    ByteWriter(bytes).fixed(time += 1000 + noise % 4, 8);
    ByteWriter(bytes).fixed(reading += 300 + noise / 32, 4);
  }
  bytes.resize(size_bytes);
  return bytes;
}

struct Case {
  Bytes pages;
  DictionaryPtr dictionary;
  Bytes bases;

  Bytes encoded() const {
    Bytes payload(2 * pages.size() + 16);
    payload.resize(
        encode(end_to_end(bases, pages), bases.size(), {dictionary.get(), 0, 5}, payload).value());
    return payload;
  }
  std::optional<Bytes> decoded(ByteView payload) const {
    Bytes out(pages.size());
    try {
      decode(copy_of(payload), dictionary.get(), bases, out);
    } catch (const Error& error) {
      EXPECT_EQ(error.kind(), Error::Kind::corruption);
      return std::nullopt;
    }
    return out;
  }
};

Filter::Type filter_of(ByteView payload) {
  RangeDecoder in(payload);
  return Filter::read(in).type;
}

Bytes from_hex(std::string_view digits) {
  Bytes bytes;
  for (size_t at = 0; at < digits.size(); at += 2) {
    bytes.push_back(
        static_cast<uint8_t>(std::stoul(std::string(digits.substr(at, 2)), nullptr, 16)));
  }
  return bytes;
}

// Stores hold such bytes. The encoder may come to choose others, but these must always decode.
TEST(Lzarith, GoldenPayloadsDecodeToThePinnedPages) {
  const Bytes json = samples::json(6000, 1);
  const Bytes bases = samples::text(400, 2);
  const Bytes related =
      end_to_end(end_to_end(ByteView(bases).subspan(90, 200), samples::json(300, 3)),
                 samples::sparse_numbers(120, 4));
  Bytes columns = samples::random(120, 5);
  for (size_t i = 0; i < columns.size(); ++i) columns[i] = i % 3 * 20 + columns[i] % 3;
  const std::vector<std::pair<Case, std::string_view>> goldens = {
      {{copy_of(as_bytes("abracadabra"))}, "0c2624000f876b559a4c"},
      {{related, dictionary_of(arbitrary_model({3, 2}, 6), json), bases},
       "26187a46bb1ccde4ff2347b6091a9495c044700ea7bec93294e96855135c923c9fc814a4f6d98a9310790e7d"
       "16140099ac37d2d30846b4965a14983096cc22cf97af2d0c21126971c078398b1e715b3b2b5281fa49cef5d3"
       "8056f5"},
      {{samples::json(200, 7), dictionary_of({}, ByteView(json).first(900))},
       "293c18c062794847364f735c86f93231ec8cb231d72299a91b1e8d842df632295e41d6bdfa3f6dfeaa5a4877"
       "bc"},
      {{machine_code(256, 8)},
       "400a53242761bc0588468970b1bbdadb6dfda6e53d2f00233d3a753a639bdba1bdc0fd47fe3bcf8159bb56fd"
       "44082e7432765bd3b25dd51e67d071f1bb3c7bddc78194f21c9ed88e3381e475965073e1fbc6a6b2a4605766"
       "5ab0ba2c5ab542c9b1f06a"},
      {{table(600, 9)},
       "cb759adcacf3d7f600001700420007a1de333d8e7b944203bd7ebb89ad8fab139d58ef403b38b20bbad346a1"
       "d71200cee609831ace70cfc83fa4753968df8bceeb1cebcef92f5d99710e0e2bf77945de584c81b15b8571ac"
       "3a1feaf239b03e48ed756fc5eeafd858d7b5226e97f8ca32979693e06e"},
      {{columns},
       "82010585202ebb9232038529e6edd14761474b69d9281e9317e8e8c0acc1be5a0d7254d4fd1384c195d2d8be"
       "a5253f11cb99ed986e59d53564b58e313c8da7b2d933f74c90d14603c7d7f08a80"},
  };
  for (const auto& [one, digits] : goldens) {
    EXPECT_EQ(one.decoded(from_hex(digits)), one.pages) << digits;
  }
}

TEST(Lzarith, ModelHasThePinnedStoredForm) {
  Bytes codes(Model::row_at(2));
  codes[0] = 0x81;
  codes[3] = 0x04;
  codes[Model::kCommonRowAt + 1] = 0xff;
  codes[Model::row_at(1) + 1] = 0x7c;
  const Bytes stored = from_hex("896f6464730d0a1a0d0200810204009d32ff00ff0c7c");
  EXPECT_EQ(Model::store({2, 0}, codes), stored);
  const auto model = Model::find_in(end_to_end(stored, as_bytes("strings")));
  ASSERT_NE(model, nullptr);
  EXPECT_EQ(model->stored_bytes(), stored.size());
  EXPECT_EQ(std::vector(model->shared(), model->shared() + 4),
            (std::vector<Probability>{32769, 32768, 32768, 28}));
  EXPECT_EQ(model->row(0)[1], 65511);
  EXPECT_EQ(model->row(1)[1], 28692);
}

TEST(Lzarith, HistoryThatOnlyResemblesAModelIsPlainStrings) {
  const Bytes stored = arbitrary_model({2, 1}, 1);
  Bytes too_many_contexts = stored;
  too_many_contexts[11] = 8;
  Bytes too_many_codes = stored;
  too_many_codes[11] = 0;
  for (const Bytes& content :
       {copy_of(ByteView(stored).first(99)), too_many_contexts, too_many_codes}) {
    const Case one{content, dictionary_of({}, content)};
    EXPECT_EQ(one.dictionary->model(), nullptr);
    EXPECT_LT(one.encoded().size(), 16U);
    EXPECT_EQ(one.decoded(one.encoded()), one.pages);
  }
}

TEST(Lzarith, AnyMixOfDictionaryBasesAndPagesRoundTripsAndSurvivesDamage) {
  for (uint64_t seed = 0; seed < 150 && !HasFailure(); ++seed) {
    SCOPED_TRACE(seed);
    std::mt19937_64 random(seed);
    const auto size_up_to = [&](size_t most) {
      return seed % 10 == 0 ? most : random() % (most / 4);
    };
    const auto make = seed % 7 == 0 ? table : samples::kKinds[seed % samples::kKinds.size()].make;
    const Bytes strings = make(size_up_to(20'000) + 1, random());
    Case one{make(size_up_to(kGroupBytes), random())};
    if (random() % 2 == 0) one.bases = make(size_up_to(kMaxHistoryBytes), random());
    const Shape shape(1 + random() % 8, random() % 6);
    if (random() % 4 != 0) one.dictionary = dictionary_of(arbitrary_model(shape, seed), strings);
    // Pieces up to the very ends of both, and across the seam between them.
    const Bytes history = end_to_end(strings, one.bases);
    for (const size_t end : {strings.size(), strings.size() + 50, history.size(), size_t{200}}) {
      const size_t length = std::min<size_t>({random() % 300, end, one.pages.size()});
      if (end > history.size() || length == 0) continue;
      std::copy_n(&history[end - length], length,
                  &one.pages[random() % (one.pages.size() - length + 1)]);
    }
    Bytes payload = one.encoded();
    EXPECT_EQ(one.decoded(payload), one.pages);
    EXPECT_FALSE(one.decoded(end_to_end(payload, end_to_end(Bytes(8), Bytes(8, 1)))));
    for (int turn = 0; turn < 4 && !payload.empty(); ++turn) {
      payload[random() % payload.size()] ^= 1U << random() % 8;
      one.decoded(payload);
    }
  }
}

TEST(Lzarith, LongestRunsAndFurthestMatchesRoundTrip) {
  const Bytes noise = samples::random(kMaxHistoryBytes, 1);
  const Bytes large = end_to_end(samples::random(3 * kMiB / 2, 2), noise);
  const Bytes first = copy_of(ByteView(noise).first(kGroupBytes));
  for (const Case& one :
       {Case{Bytes(kGroupBytes, 7)}, Case{first, nullptr, noise},
        Case{copy_of(ByteView(large).first(kGroupBytes)), dictionary_of({}, large)}}) {
    EXPECT_LT(one.encoded().size(), 20U);
    EXPECT_EQ(one.decoded(one.encoded()), one.pages);
  }
}

TEST(Lzarith, TrainedProbabilitiesSaveOnPagesThatWereNotSamples) {
  const Bytes data = samples::json(64 * kPageBytes, 1);
  const Bytes strings = samples::json(2 * kPageBytes, 2);
  std::vector<SourcePage> pages;
  for (size_t at = 0; at < data.size(); at += kPageBytes)
    pages.push_back({{&data[at], kPageBytes}});
  const Bytes model = train_model(strings, pages, 100 * data.size(), Scheduler::plain());
  const Case trained{samples::json(kPageBytes, 3), dictionary_of(model, strings)};
  const Case untrained{trained.pages, dictionary_of({}, strings)};
  EXPECT_LT(trained.encoded().size(), untrained.encoded().size() * 8 / 10);
  EXPECT_EQ(trained.decoded(trained.encoded()), trained.pages);
}

TEST(Lzarith, EachFilterIsTakenForItsKindOfData) {
  const Case numbers{table(kGroupBytes, 1)};
  Bytes payload(kGroupBytes);
  const size_t by_zstd =
      *find_method(MethodId::zstd)->encode(numbers.pages, {nullptr, 17}, payload);
  EXPECT_EQ(filter_of(numbers.encoded()), Filter::Type::differences);
  EXPECT_LT(numbers.encoded().size(), by_zstd / 3);
  const Case code{machine_code(kGroupBytes - 3, 1)};
  EXPECT_EQ(filter_of(code.encoded()), Filter::Type::x86);
  EXPECT_EQ(code.decoded(code.encoded()), code.pages);
  EXPECT_EQ(filter_of(Case{samples::text(kGroupBytes, 1)}.encoded()), Filter::Type::none);
}

TEST(Lzarith, ArchiveModeTakesItOnlyWhereItPays) {
  CompressorRig rig;
  const Written json = rig.write(samples::json(100 * kPageBytes, 1), {Mode::archive});
  EXPECT_EQ(json.count(MethodId::lzarith), json.pages.size());
  ASSERT_NE(json.pages.back().dictionary, nullptr);
  EXPECT_NE(json.pages.back().dictionary->model(), nullptr);
  // Huffman codes are exact for 64 equally likely bytes.
  Bytes digits = samples::random(8 * kPageBytes, 2);
  for (uint8_t& byte : digits) byte = '0' + byte % 64;
  EXPECT_EQ(rig.write(digits, {Mode::archive}).count(MethodId::zstd), 8U);
  EXPECT_EQ(rig.write(samples::random(8 * kPageBytes, 3), {Mode::archive}).count(MethodId::raw),
            8U);
  EXPECT_EQ(rig.write(samples::json(8 * kPageBytes, 4), {Mode::max}).count(MethodId::lzarith), 0U);
}

}  // namespace
}  // namespace dictfs::codecs::lzarith
