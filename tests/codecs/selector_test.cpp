#include "codecs/selection/page_class.h"
#include "tests/codecs/compressor_rig.h"

namespace dictfs::codecs {
namespace {

constexpr std::array kCompressingModes = {Mode::fast, Mode::standard, Mode::max};

Bytes joined(const std::vector<Bytes>& pieces) {
  Bytes all;
  for (const Bytes& piece : pieces) ByteWriter(all).bytes(piece);
  return all;
}

TEST(PageClass, ComesFromTheBytesWhateverTheFileClaims) {
  const auto type_of = [](const Bytes& page, DataType file_type) {
    return classify_page(page, file_type).type;
  };
  for (uint64_t seed = 0; seed < 50; ++seed) {
    EXPECT_EQ(type_of(samples::random(kPageBytes, seed), DataType::text), DataType::compressed);
  }
  EXPECT_EQ(type_of(samples::json(kPageBytes, 1), DataType::compressed), DataType::json);
  EXPECT_EQ(type_of(samples::json(kPageBytes, 1), DataType::log), DataType::log);
  EXPECT_EQ(type_of(samples::text(kPageBytes, 1), DataType::unknown), DataType::text);
  EXPECT_EQ(type_of(samples::sparse_numbers(kPageBytes, 1), DataType::text), DataType::numeric);
  EXPECT_TRUE(classify_page(machine_code(kPageBytes, 1), DataType::unknown).is_x86_code);
}

TEST(Selector, ModeOffStoresRaw) {
  EXPECT_EQ(CompressorRig().write(Bytes(3 * kPageBytes, 'a'), {Mode::off}).count(MethodId::raw),
            3U);
}

TEST(Selector, EachModeIsSmallerThanTheOneBefore) {
  const Bytes text = samples::text(32 * kKiB, 1);
  size_t previous_bytes = text.size();
  for (const Mode mode : kCompressingModes) {
    const size_t bytes = CompressorRig().write(text, {mode}).payloads.size();
    EXPECT_LT(bytes, previous_bytes) << name_of(mode);
    previous_bytes = bytes;
  }
}

TEST(Selector, DecidesPageByPageInAFileOfMixedContent) {
  const Bytes file = joined({samples::random(kPageBytes, 1), samples::text(kPageBytes, 2),
                             Bytes(kPageBytes, 7), samples::sparse_bytes(kPageBytes, 3, 30, 255),
                             machine_code(kPageBytes, 4), samples::random(kPageBytes, 5)});
  std::vector<MethodId> methods;
  for (const EncodedGroup& page :
       CompressorRig().write(file, {Mode::standard, DataType::compressed}).pages) {
    methods.push_back(page.method);
  }
  EXPECT_EQ(methods, (std::vector{MethodId::raw, MethodId::zstd, MethodId::fill, MethodId::mask,
                                  MethodId::zstd_x86, MethodId::raw}));
}

TEST(Selector, RepeatsWithinRandomLookingBytesAreFound) {
  const Bytes half = samples::random(kPageBytes / 2, 1);
  for (const Mode mode : kCompressingModes) {
    EXPECT_LT(CompressorRig().write(joined({half, half}), {mode}).payloads.size(), 2200U);
  }
}

TEST(Selector, PageThatMissesTheThresholdIsRaw) {
  Bytes page = samples::random(kPageBytes, 1);
  std::fill_n(page.begin(), kPageBytes / 5, 'a');
  EXPECT_EQ(CompressorRig({.min_saving_percent = 10}).write(page).count(MethodId::raw), 0U);
  EXPECT_EQ(CompressorRig({.min_saving_percent = 30}).write(page).count(MethodId::raw), 1U);
  EXPECT_EQ(CompressorRig({.min_saving_percent = 100}).write(page).count(MethodId::raw), 1U);
}

TEST(Selector, ShortPagesOfEveryKindRoundTrip) {
  for (const Mode mode : kCompressingModes) {
    CompressorRig rig;
    for (const DictionaryPtr& one : make_built_in_dictionaries()) rig.compressor.add_candidate(one);
    std::vector<TestFile> files;
    for (const samples::Kind& kind : samples::kKinds) {
      for (size_t length = 1; length < kPageBytes; length += 1 + length / 3) {
        files.push_back({kind.make(length, length), {mode}});
      }
    }
    EXPECT_EQ(rig.write(files).pages.size(), files.size());
  }
}

TEST(Selector, ForcedMethodIsUsedWhereverItShrinksThePage) {
  const Bytes file = joined({samples::mixed(4 * kPageBytes, 1), Bytes(kPageBytes, 9),
                             samples::sparse_numbers(kPageBytes, 2), samples::text(700, 3)});
  for (const Method* method : all_methods()) {
    for (const Mode mode : kCompressingModes) {
      CompressorRig rig({.methods = std::vector{method->id},
                         .dictionary_kinds = std::vector<DictionaryKind>(),
                         .min_saving_percent = 0});
      const Written written = rig.write(file, {mode});
      for (size_t i = 0; i < written.pages.size(); ++i) {
        const size_t start = i * kPageBytes;
        const ByteView page(&file[start], std::min(kPageBytes, file.size() - start));
        const std::vector<Trial> trials = rig.compressor.explain(page, {mode}, i);
        const bool shrinks = !trials.empty() && trials.front().payload_bytes;
        EXPECT_EQ(written.pages[i].method, shrinks ? method->id : MethodId::raw)
            << method->name << ", " << name_of(mode) << ", page " << i;
      }
    }
  }
}

TEST(Selector, WinnerIsChallengedWhenTheDataChanges) {
  CompressorRig rig({.methods = std::vector{MethodId::lz4, MethodId::lzw, MethodId::mask}});
  const Policy one_class = {Mode::standard, DataType::database};
  const Written written = rig.write(
      joined({samples::json(2 * kPageBytes, 1), samples::sparse_bytes(2 * kPageBytes, 2, 40, 255)}),
      one_class);
  EXPECT_NE(written.pages[1].method, MethodId::mask);
  EXPECT_EQ(written.pages[2].method, MethodId::mask);
}

TEST(Selector, ComesWithinThreePercentOfTryingEverything) {
  CompressorRig rig({.methods = std::vector{MethodId::lz4, MethodId::zstd, MethodId::mask}});
  rig.write(phrases(kMiB, 1, 1));
  rig.write(samples::json(kMiB, 2));
  const Bytes file =
      joined({phrases(8 * kPageBytes, 1, 3), samples::json(8 * kPageBytes, 4),
              samples::sparse_bytes(8 * kPageBytes, 5, 30, 255), samples::text(8 * kPageBytes, 6)});
  const size_t chosen_bytes = rig.write(file, {.learn = false}).payloads.size();
  size_t best_bytes = 0;
  for (size_t start = 0; start < file.size(); start += kPageBytes) {
    size_t best = kPageBytes;
    for (const Trial& trial : rig.compressor.explain({&file[start], kPageBytes}, {})) {
      best = std::min(best, trial.payload_bytes.value_or(kPageBytes));
    }
    best_bytes += best;
  }
  EXPECT_LE(chosen_bytes * 100, best_bytes * 103);
}

TEST(Selector, SmallFileGetsTheBuiltInDictionaryOfItsType) {
  const Bytes file = copy_of(
      as_bytes("#include <stdio.h>\n#include <stdlib.h>\n\nint main(void)\n{\n\treturn 0;\n}\n"));
  const auto dictionary_for = [&](CompressorOptions options) {
    CompressorRig rig(std::move(options));
    for (const DictionaryPtr& one : make_built_in_dictionaries()) rig.compressor.add_candidate(one);
    return rig.write(file, {Mode::standard, DataType::source}).pages.front().dictionary;
  };
  const DictionaryPtr chosen = dictionary_for({});
  ASSERT_NE(chosen, nullptr);
  EXPECT_EQ(chosen->type(), DataType::source);
  EXPECT_EQ(dictionary_for({.dictionary_kinds = std::vector{DictionaryKind::learned}}), nullptr);
}

TEST(Selector, ExplainListsEveryPairAndChangesNothing) {
  CompressorRig rig;
  const DictionaryPtr dictionary = make_built_in_dictionaries().front();
  rig.compressor.add_candidate(dictionary);
  // Every method but raw, and those that take a dictionary once more.
  const size_t with_dictionary = std::ranges::count_if(all_methods(), &Method::takes_dictionary);
  EXPECT_EQ(rig.compressor.explain(samples::text(kPageBytes, 1), {}).size(),
            all_methods().size() - 1 + with_dictionary);
  EXPECT_EQ(rig.compressor.candidates(), std::vector{dictionary});
}

}  // namespace
}  // namespace dictfs::codecs
