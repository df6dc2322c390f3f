#include <thread>

#include "codecs/learning/reservoir.h"
#include "tests/codecs/compressor_rig.h"

namespace dictfs::codecs {
namespace {

using enum DictionaryKind;

CompressorOptions only(std::vector<DictionaryKind> kinds, size_t max_dictionaries = 64) {
  return {.dictionary_kinds = std::move(kinds), .max_dictionaries = max_dictionaries};
}

Bytes pages_with_one_header(size_t page_count, uint64_t seed) {
  return pages_sharing(page_count, 512, kPageBytes, seed);
}

bool is_candidate(const CompressorRig& rig, const DictionaryPtr& dictionary) {
  return std::ranges::count(rig.compressor.candidates(), dictionary) != 0;
}

TEST(SubBlocks, FirstIsChosenAndReusedByLaterWindows) {
  CompressorRig rig;
  const Bytes file = pages_with_one_header(21, 1);
  const Written start = rig.write(copy_of(ByteView(file).first(20 * kPageBytes)));
  ASSERT_EQ(start.count(first), 20U);
  EXPECT_EQ(rig.write(copy_of(ByteView(file).last(kPageBytes))).pages[0].dictionary,
            start.pages[0].dictionary);
}

TEST(SubBlocks, NoneIsKeptUnlessItsPagesRepayIt) {
  CompressorRig rig(only({first, strided, catenated}));
  rig.write(samples::text(kPageBytes, 1));
  rig.write(pages_with_one_header(2, 2));
  rig.write(samples::random(64 * kPageBytes, 3));
  EXPECT_TRUE(rig.compressor.candidates().empty());
}

TEST(SubBlocks, SmallFilesInOneWindowShareAFirstSubBlock) {
  const Bytes pages = pages_with_one_header(16, 1);
  std::vector<TestFile> files;
  for (size_t start = 0; start < pages.size(); start += kPageBytes) {
    files.push_back({copy_of(ByteView(pages).subspan(start, 1000))});
  }
  EXPECT_EQ(CompressorRig(only({first})).write(files).count(first), files.size());
}

TEST(SubBlocks, StridedWinsWhereEachSubBlockHasAHeader) {
  EXPECT_EQ(CompressorRig().write(pages_sharing(20, 64, 512, 1)).count(strided), 20U);
}

TEST(SubBlocks, EvictedDictionaryStillDecodesItsPages) {
  CompressorRig rig(only({first}, 2));
  const Bytes file = pages_with_one_header(16, 1);
  const Written oldest = rig.write(file);
  const EncodedGroup& page = oldest.pages[0];
  rig.write(pages_with_one_header(16, 2));
  EXPECT_TRUE(is_candidate(rig, page.dictionary));
  rig.write(pages_with_one_header(16, 3));
  EXPECT_FALSE(is_candidate(rig, page.dictionary));
  EXPECT_EQ(decode_page(page, ByteView(oldest.payloads).first(page.payload_bytes), kPageBytes),
            copy_of(ByteView(file).first(kPageBytes)));
}

TEST(SubBlocks, UseKeepsADictionaryInThePool) {
  CompressorRig rig(only({first}, 2));
  const DictionaryPtr used = rig.write(pages_with_one_header(16, 1)).pages[0].dictionary;
  const DictionaryPtr idle = rig.write(pages_with_one_header(16, 2)).pages[0].dictionary;
  rig.write(pages_with_one_header(1, 1));
  rig.write(pages_with_one_header(16, 3));
  EXPECT_TRUE(is_candidate(rig, used));
  EXPECT_FALSE(is_candidate(rig, idle));
}

TEST(SubBlocks, LearnedDictionaryIsCatenatedWithAFilesHeader) {
  CompressorRig rig;
  const DictionaryPtr base = rig.write(phrases(kMiB, 1, 1)).pages[0].dictionary;
  Bytes file = phrases(16 * kPageBytes, 1, 2);
  const Bytes header = phrases(512, 2, 3);
  for (size_t at = 0; at < file.size(); at += kPageBytes) std::ranges::copy(header, &file[at]);
  const Written written = rig.write(file);
  ASSERT_EQ(written.count(catenated), 16U);
  EXPECT_EQ(written.pages[0].dictionary->parts().front(), base);
  EXPECT_EQ(written.pages[0].dictionary->parts().back()->kind(), first);
}

TEST(Learning, AskingForOneKindYieldsThatKindAlone) {
  for (const DictionaryKind kind : {first, strided, learned, catenated}) {
    for (const Mode mode : {Mode::fast, Mode::standard}) {
      const Written written = CompressorRig(only({kind})).write(phrases(256 * kKiB, 1, 1), {mode});
      EXPECT_GT(written.count(kind), 48U) << name_of(kind) << ", " << name_of(mode);
      EXPECT_EQ(written.count(kind) + written.count(nullptr), written.pages.size());
    }
  }
}

TEST(Learning, NothingIsMadeWhenNoDictionaryIsAllowed) {
  for (const CompressorOptions& options :
       {only({}), CompressorOptions{.max_dictionaries = 0},
        CompressorOptions{.methods = std::vector{MethodId::rle}}}) {
    CompressorRig rig(options);
    EXPECT_EQ(rig.write(phrases(256 * kKiB, 1, 1)).count(nullptr), 64U);
    EXPECT_TRUE(rig.compressor.candidates().empty());
  }
}

TEST(Learning, AWindowIsEncodedWithWhatItTaught) {
  for (const Mode mode : {Mode::standard, Mode::max}) {
    const Bytes file = phrases(256 * kKiB, 1, 1);
    const Written written = CompressorRig().write(file, {mode});
    EXPECT_EQ(written.count(learned), written.pages.size());
    EXPECT_LT(written.payloads.size() * 2, CompressorRig(only({})).write(file).payloads.size());
  }
}

TEST(Learning, SteadyDataKeepsItsDictionaryAndNewDataGetsItsOwn) {
  CompressorRig rig(only({learned}));
  const DictionaryPtr old_topic = rig.write(phrases(kMiB, 1, 0)).pages[0].dictionary;
  for (uint64_t seed = 1; seed < 4; ++seed) {
    EXPECT_EQ(rig.write(phrases(kMiB, 1, seed)).count(old_topic), 256U);
  }
  const Written changed = rig.write(phrases(kMiB, 2, 0));
  EXPECT_EQ(changed.count(learned), 256U);
  EXPECT_EQ(changed.count(old_topic), 0U);
  EXPECT_EQ(rig.write(phrases(kMiB, 1, 9)).count(old_topic), 256U);
}

TEST(Learning, StoredDictionaryServesAfterARemount) {
  const DictionaryPtr before = CompressorRig().write(phrases(kMiB, 1, 1)).pages[0].dictionary;
  const DictionaryPtr after = Dictionary::unpack(learned, before->type(), before->pack());
  CompressorRig rig;
  rig.compressor.add_candidate(after);
  EXPECT_EQ(rig.write(phrases(kMiB, 1, 2)).count(after), 256U);
  rig.compressor.remove_candidate(after->id());
  EXPECT_EQ(rig.write(phrases(kPageBytes, 1, 3)).count(after), 0U);
}

TEST(Learning, SmallFilesThatTrickleInAreLearnedFrom) {
  CompressorRig rig;
  for (uint64_t seed = 0; seed < 200; ++seed) rig.write(phrases(1000, 1, seed));
  EXPECT_EQ(rig.write(phrases(1000, 1, 200)).count(learned), 1U);
}

TEST(Learning, ChangeInATrickleIsNoticedBeforeTheWaitIsOver) {
  CompressorRig rig;
  const DictionaryPtr old_topic = rig.write(phrases(2 * kMiB, 1, 0)).pages[0].dictionary;
  for (uint64_t seed = 0; seed < 200; ++seed) rig.write(phrases(kPageBytes, 2, seed));
  const Written later = rig.write(phrases(kPageBytes, 2, 200));
  EXPECT_EQ(later.count(learned), 1U);
  EXPECT_EQ(later.count(old_topic), 0U);
}

TEST(Learning, InAStoreWithManyDictionariesNewOnesArePackedToLoadQuickly) {
  const auto packed_share = [](size_t stored_dictionaries) {
    CompressorRig rig;
    rig.compressor.set_stored_dictionaries(stored_dictionaries);
    const DictionaryPtr dictionary = rig.write(phrases(kMiB, 1, 1)).pages.back().dictionary;
    return 100 * dictionary->pack().size() / dictionary->content().size();
  };
  EXPECT_LT(packed_share(0), 75U);
  EXPECT_GT(packed_share(100), 90U);
}

TEST(Learning, LogThatIsSyncedLineByLineIsLearnedFromOnce) {
  constexpr size_t kLineBytes = 256;
  CompressorRig rig;
  Written last;
  for (uint64_t page = 0; page < 40; ++page) {
    for (size_t length = kLineBytes; length <= kPageBytes; length += kLineBytes) {
      last = rig.write({{phrases(length, 1, page), {}, 7, page}});
    }
    // Rewrites add up to enough for training long before the log itself does.
    EXPECT_TRUE(page >= 16 || rig.compressor.candidates().empty());
  }
  EXPECT_EQ(last.count(learned), 1U);
}

TEST(Learning, KindsWrittenAtOnceGetADictionaryEach) {
  std::vector<TestFile> files;
  for (uint64_t seed = 0; seed < 256; ++seed) {
    files.push_back({phrases(kPageBytes, 1, seed)});
    files.push_back({samples::json(kPageBytes, seed)});
    files.push_back({samples::random(kPageBytes, seed)});
  }
  const Written written = CompressorRig().write(files);
  ASSERT_EQ(written.count(learned), 512U);
  EXPECT_EQ(written.pages[0].dictionary->type(), DataType::text);
  EXPECT_EQ(written.pages[1].dictionary->type(), DataType::json);
  EXPECT_EQ(written.count(MethodId::raw), 256U);
}

TEST(Learning, DataWithNothingInCommonTrainsNothing) {
  Bytes seven_bit = samples::random(kMiB, 2);
  for (uint8_t& byte : seven_bit) byte &= 0x7f;
  CompressorRig rig;
  EXPECT_EQ(rig.write(samples::random(kMiB, 1)).count(MethodId::raw), 256U);
  EXPECT_EQ(rig.write(seven_bit).count(MethodId::zstd), 256U);
  EXPECT_TRUE(rig.compressor.candidates().empty());
}

// Whether any dictionary holds 16 bytes of the topic's phrases.
bool leaks_topic(const CompressorRig& rig, uint64_t topic) {
  const Bytes secret = phrases(16 * kKiB, topic, 0);
  for (const DictionaryPtr& dictionary : rig.compressor.candidates()) {
    for (size_t at = 0; at < secret.size(); at += 16) {
      const std::string_view piece = as_text(secret).substr(at, 16);
      if (as_text(dictionary->content()).find(piece) != std::string_view::npos) return true;
    }
  }
  return false;
}

TEST(Learning, FileThatMayNotBeLearnedFromIsInNoDictionary) {
  for (const DictionaryKind kind : {first, strided, learned, catenated}) {
    CompressorRig rig(only({kind}));
    for (uint64_t seed = 0; seed < 4; ++seed) {
      rig.write({{phrases(128 * kKiB, 1, seed), {.learn = false}}, {phrases(64 * kKiB, 2, seed)}});
    }
    EXPECT_FALSE(leaks_topic(rig, 1)) << name_of(kind);
    EXPECT_TRUE(leaks_topic(rig, 2)) << name_of(kind);
  }
}

TEST(Learning, ForgottenSamplesReachNoLaterDictionary) {
  for (const bool forget : {false, true}) {
    CompressorRig rig(only({learned}));
    rig.write(phrases(80 * kKiB, 1, 1));
    if (forget) rig.compressor.forget_samples();
    rig.write(phrases(400 * kKiB, 2, 1));
    EXPECT_EQ(leaks_topic(rig, 1), !forget);
  }
}

TEST(Learning, ReservoirIsBoundedWhateverTheNumberOfFiles) {
  const Bytes page = samples::text(kPageBytes, 1);
  for (const size_t length : {size_t{10}, kPageBytes}) {
    Reservoir reservoir;
    for (uint64_t file = 0; file < 1500; ++file) reservoir.add({{page.data(), length}, file});
    EXPECT_LE(reservoir.pages().size(), Reservoir::kMaxPages);
    EXPECT_LE(total_bytes(reservoir.pages()), Reservoir::kMaxBytes);
    EXPECT_EQ(reservoir.pages().back().file, 1499U);
  }
}

TEST(Learning, WindowsAreSafeOnSeveralThreadsWhileThePoolChanges) {
  CompressorRig rig({.max_dictionaries = 2});
  const auto writer = [&](uint64_t topic) {
    for (uint64_t seed = 0; seed < 6; ++seed) {
      rig.write({{phrases(200 * kKiB, topic + seed, seed)}, {pages_with_one_header(8, seed)}});
      const std::vector<DictionaryPtr> all = rig.compressor.candidates();
      if (seed % 2 == 0 && !all.empty()) rig.compressor.remove_candidate(all.front()->id());
      if (seed == 3) rig.compressor.forget_samples();
    }
  };
  {
    const std::jthread one(writer, 1);
    const std::jthread two(writer, 2);
    const std::jthread three(writer, 3);
  }
  EXPECT_LE(rig.compressor.candidates().size(), 2U);
}

}  // namespace
}  // namespace dictfs::codecs
