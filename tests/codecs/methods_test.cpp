// What must hold for every method in the table, and for every set of vector kernels.
#include <gtest/gtest.h>

#include <algorithm>
#include <cmath>
#include <random>
#include <string>

#include "codecs/method.h"
#include "codecs/page_statistics.h"
#include "codecs/vector/kernels.h"
#include "tests/codecs/payloads.h"
#include "tests/support/sample_data.h"

namespace dictfs::codecs {
namespace {

constexpr size_t kPoolBytes = 16 * kPageBytes;

// Different for each seed, and much cheaper than generating a page each time.
ByteView sample_page(size_t kind, size_t size_bytes, size_t seed) {
  static const std::vector<Bytes> pools = [] {
    std::vector<Bytes> made;
    made.reserve(samples::kKinds.size());
    for (const samples::Kind& each : samples::kKinds) made.push_back(each.make(kPoolBytes, 1));
    return made;
  }();
  return ByteView(pools[kind % pools.size()])
      .subspan(seed * 997 % (kPoolBytes - kPageBytes), size_bytes);
}

// Pages at the limits of counts, run lengths, tables and carries.
std::vector<Bytes> extreme_pages() {
  std::vector<Bytes> pages;
  const auto add = [&](auto byte_at) {
    Bytes& page = pages.emplace_back(kPageBytes);
    for (size_t i = 0; i < page.size(); ++i) page[i] = static_cast<uint8_t>(byte_at(i));
  };
  const Bytes noise = samples::random(kPageBytes, 2);
  for (const int value : {0x00, 0x7f, 0x80, 0xff}) add([=](size_t) { return value; });
  for (const size_t period : {2, 3, 7, 64, 255, 256, 300, 4000}) {
    add([&](size_t i) { return noise[i % period]; });
  }
  for (const int bits : {0x01, 0x0f, 0x7f, 0x81}) add([&](size_t i) { return noise[i] & bits; });
  add([](size_t i) { return i; });
  add([](size_t i) { return i == kPageBytes - 1; });
  add([](size_t i) { return i < kPageBytes - 9 ? 0xff : 0; });
  add([](size_t i) { return std::log(i + 1.0) * 6; });                    // Many rounds of mask.
  add([&](size_t i) { return i % 64 <= i / 64 ? noise[i] | 0x80 : 0; });  // Every record length.
  add([&](size_t i) { return i % 64 <= i / 64 ? noise[i] % 127 + 1 : 0; });
  add([&](size_t i) { return i % 64 <= i / 64 ? noise[i] % 20 + 1 : 0; });
  return pages;
}

// The others decline some pages, which are then stored raw.
bool expresses_every_page(const Method& method) {
  return method.id != MethodId::fill && !method.takes_dictionary;
}

class EveryMethod : public testing::TestWithParam<const Method*> {
 protected:
  static const Method& method() { return *GetParam(); }

  // Returns whether the method took the page.
  static bool expect_round_trip(ByteView page) {
    const std::optional<Bytes> payload = try_encode(method(), page);
    EXPECT_TRUE(payload || !expresses_every_page(method())) << page.size() << " bytes";
    if (!payload) return false;
    EXPECT_TRUE(try_decode(method(), *payload, page.size()) == copy_of(page))
        << page.size() << " bytes";
    return true;
  }
};

TEST_P(EveryMethod, RoundTripsEveryLength) {
  size_t taken = 0;
  // lzarith is slow, and has no blocks of a fixed size.
  const size_t step = method().id == MethodId::lzarith ? 61 : 1;
  for (size_t length = 0; length <= kPageBytes && !HasFailure(); length += step) {
    // Half of the kinds at each length, and the other half at the same length of the next record.
    for (size_t kind = (length + length / kRecordBytes) % 2; kind < samples::kKinds.size();
         kind += 2) {
      taken += expect_round_trip(sample_page(kind, length, length)) ? 1 : 0;
    }
    if (method().id == MethodId::fill) taken += expect_round_trip(Bytes(length, 'x')) ? 1 : 0;
  }
  EXPECT_GT(taken, kPageBytes / 2 / step);
}

TEST_P(EveryMethod, RoundTripsShortAndNearlyFullPagesOfEveryKind) {
  for (size_t kind = 0; kind < samples::kKinds.size(); ++kind) {
    SCOPED_TRACE(samples::kKinds[kind].name);
    for (size_t length = 0; length <= 200; ++length) {
      expect_round_trip(sample_page(kind, length, length));
      if (length < 10) expect_round_trip(sample_page(kind, kPageBytes - length, length));
    }
  }
}

TEST_P(EveryMethod, RoundTripsExtremePages) {
  for (const Bytes& page : extreme_pages()) expect_round_trip(page);
}

TEST_P(EveryMethod, NeverWritesPastTheRoomItIsGiven) {
  for (size_t kind = 0; kind < samples::kKinds.size(); ++kind) {
    const ByteView page = sample_page(kind, 1500, kind);
    const std::optional<Bytes> payload = try_encode(method(), page);
    if (!payload) continue;
    for (const size_t room : {size_t{0}, size_t{1}, payload->size() / 2, payload->size() - 1}) {
      EXPECT_FALSE(try_encode(method(), page, room)) << room << " bytes of room";
    }
    // A library may want some room to spare.
    if (!method().takes_dictionary) {
      EXPECT_EQ(try_encode(method(), page, payload->size()), payload);
    }
  }
}

// Bytes of the right shape reach much further into a decoder than noise does.
Bytes damage(Bytes payload, std::mt19937_64& engine) {
  const size_t at = engine() % (payload.size() + 1);
  switch (engine() % 4) {
    case 0:
      payload.resize(at);
      break;
    case 1:
      payload.insert(payload.begin() + static_cast<ptrdiff_t>(at), static_cast<uint8_t>(engine()));
      break;
    case 2:
      if (at < payload.size()) payload[at] ^= 1U << engine() % 8;
      break;
    default:
      payload = samples::random(at, engine());
  }
  return payload;
}

TEST_P(EveryMethod, DamagedPayloadGivesAWholePageOrACorruptionError) {
  for (uint64_t seed = 0; seed < 600; ++seed) {
    std::mt19937_64 engine(seed);
    const size_t length = engine() % (seed % 4 == 0 ? kPageBytes + 1 : 300);
    const ByteView page = sample_page(seed / 4, length, seed);
    const Bytes payload = damage(try_encode(method(), page).value_or(Bytes(1)), engine);
    const size_t asked = seed % 5 == 0 ? engine() % (kPageBytes + 1) : length;

    const std::optional<Bytes> expected = try_decode(method(), payload, asked, nullptr, 0);
    for (const Kernels* kernels : supported_kernels()) {
      const KernelsOverride use(*kernels);
      ASSERT_TRUE(try_decode(method(), payload, asked, nullptr, 0xff) == expected)
          << "seed " << seed << ", " << kernels->name;
    }
  }
}

INSTANTIATE_TEST_SUITE_P(Methods, EveryMethod,
                         testing::ValuesIn(all_methods().begin(), all_methods().end()),
                         [](const auto& test) {
                           std::string name(test.param->name);
                           std::ranges::replace(name, '-', '_');
                           return name;
                         });

class EveryKernelSet : public testing::TestWithParam<const Kernels*> {};

// The extreme pages, and pages of every kind that end at every place in a record.
std::vector<Bytes> varied_pages() {
  std::vector<Bytes> pages = extreme_pages();
  for (size_t kind = 0; kind < samples::kKinds.size(); ++kind) {
    for (size_t step = 0; step <= kRecordBytes; ++step) {
      pages.push_back(copy_of(sample_page(kind, step * (kRecordBytes - 1), step)));
    }
    pages.push_back(copy_of(sample_page(kind, kPageBytes, 0)));
  }
  return pages;
}

TEST_P(EveryKernelSet, WritesAndReadsTheSameBytesAsThePortableOne) {
  const auto encode_with = [](const Kernels& kernels, const Method& method, ByteView page) {
    const KernelsOverride use(kernels);
    return try_encode(method, page).value_or(Bytes());
  };
  const KernelsOverride use(*GetParam());
  for (const Bytes& page : varied_pages()) {
    for (const MethodId id : {MethodId::mask, MethodId::records, MethodId::bitsplit}) {
      const Method& method = *find_method(id);
      SCOPED_TRACE(std::string(method.name) + " on " + std::to_string(page.size()) + " bytes");
      const Bytes payload = encode_with(*supported_kernels().front(), method, page);
      ASSERT_TRUE(encode_with(*GetParam(), method, page) == payload);
      ASSERT_TRUE(try_decode(method, payload, page.size()) == page);
    }
  }
}

TEST_P(EveryKernelSet, GathersAndScattersBitsForEverySelector) {
  const Bytes words = samples::random(64, 3);
  for (unsigned selector = 0; selector < 256; ++selector) {
    Bytes expected(words.size() + kSlackBytes);
    size_t bit_count = 0;
    for (size_t bit = 0; bit < 8 * words.size(); ++bit) {
      if ((selector >> bit % 8 & 1) == 0) continue;
      expected[bit_count / 8] |= (words[bit / 8] >> bit % 8 & 1) << bit_count % 8;
      ++bit_count;
    }
    Bytes packed(expected.size());
    GetParam()->gather_bits(words, static_cast<uint8_t>(selector), packed.data());
    EXPECT_EQ(packed, expected) << selector;

    Bytes restored = words;
    for (uint8_t& byte : restored) byte ^= selector;
    GetParam()->scatter_bits(expected.data(), static_cast<uint8_t>(selector), restored);
    EXPECT_EQ(restored, words) << selector;
  }
}

TEST_P(EveryKernelSet, SurveyAgreesWithCountingByHand) {
  const KernelsOverride use(*GetParam());
  for (const Bytes& page : varied_pages()) {
    Histogram histogram{};
    std::array<size_t, kRecordsPerPage> nonzero{};
    std::array<size_t, kRecordsPerPage> top_bits{};
    size_t runs = 0;
    for (size_t i = 0; i < page.size(); ++i) {
      ++histogram[page[i]];
      nonzero[i / kRecordBytes] += page[i] != 0 ? 1 : 0;
      top_bits[i / kRecordBytes] += page[i] / 128;
      runs += i == 0 || page[i] != page[i - 1] ? 1 : 0;
    }
    const PageSurvey survey = survey_page(page);
    ASSERT_EQ(count_bytes(page), histogram);
    ASSERT_EQ(survey.run_count, runs);
    for (size_t i = 0; i < kRecordsPerPage; ++i) {
      ASSERT_EQ(survey.records[i].nonzero_count, nonzero[i]);
      ASSERT_EQ(survey.records[i].top_bit_count, top_bits[i]);
    }
  }
}

INSTANTIATE_TEST_SUITE_P(Kernels, EveryKernelSet,
                         testing::ValuesIn(supported_kernels().begin(), supported_kernels().end()),
                         [](const auto& test) { return std::string(test.param->name); });

size_t payload_bytes(MethodId id, ByteView page) {
  return try_encode(*find_method(id), page).value_or(Bytes()).size();
}

TEST(PageStatistics, SizeMaskAndRecordsExactlyAndBoundRle) {
  for (const Bytes& page : varied_pages()) {
    const PageSurvey survey = survey_page(page);
    const Histogram histogram = count_bytes(page);
    EXPECT_EQ(mask_payload_bytes(histogram), payload_bytes(MethodId::mask, page));
    EXPECT_EQ(records_payload_bytes(page, survey, histogram),
              payload_bytes(MethodId::records, page));
    EXPECT_LE(rle_lower_bound_bytes(survey), payload_bytes(MethodId::rle, page));
  }
}

TEST(PageStatistics, EntropyCountsBitsForEachByte) {
  EXPECT_EQ(entropy_bytes(count_bytes({})), 0);
  for (unsigned bits = 0; bits <= 8; ++bits) {
    Bytes page(kPageBytes);
    for (size_t i = 0; i < page.size(); ++i) page[i] = static_cast<uint8_t>(i % (1U << bits));
    EXPECT_EQ(entropy_bytes(count_bytes(page)), kPageBytes * bits / 8);
  }
}

TEST(PageStatistics, ArithComesCloseToTheEntropyOfASteadyPage) {
  for (const Bytes& page : {samples::text(kPageBytes, 4), samples::random(kPageBytes, 4),
                            samples::sparse_bytes(kPageBytes, 4, 40, 100)}) {
    const size_t entropy = entropy_bytes(count_bytes(page));
    EXPECT_GT(payload_bytes(MethodId::arith, page), entropy);
    EXPECT_LT(payload_bytes(MethodId::arith, page), entropy + entropy / 16);
  }
}

}  // namespace
}  // namespace dictfs::codecs
