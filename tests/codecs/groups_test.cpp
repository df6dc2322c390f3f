// Pages as dictionaries: groups of adjacent pages, and bases.
#include <random>

#include "tests/codecs/compressor_rig.h"
#include "tests/codecs/memory_store.h"

namespace dictfs::codecs {
namespace {

using Kinds = std::vector<DictionaryKind>;

struct Outcome {
  std::vector<EncodedGroup> groups;
  size_t payload_bytes = 0;
  size_t shared_pages = 0;

  size_t pages_with_bases() const {
    size_t pages = 0;
    for (const EncodedGroup& group : groups) pages += group.bases.empty() ? 0 : group.page_count;
    return pages;
  }
  std::vector<size_t> sizes() const {
    std::vector<size_t> sizes;
    for (const EncodedGroup& group : groups) sizes.push_back(group.page_count);
    return sizes;
  }
};

Outcome write(MemoryStore& store, const std::vector<Bytes>& files, Policy policy = {}) {
  std::vector<MemoryStore::Page> window;
  for (size_t file = 0; file < files.size(); ++file) {
    for (ByteView rest = files[file]; !rest.empty();) {
      const ByteView page = rest.first(std::min(kPageBytes, rest.size()));
      window.push_back({{page, file, (files[file].size() - rest.size()) / kPageBytes}, policy});
      rest = rest.subspan(page.size());
    }
  }
  const MemoryStore::Stored stored = store.write(window);
  EXPECT_TRUE(store.decodes(stored));
  Outcome outcome{.shared_pages = stored.shared_pages};
  for (const EncodedRun& run : stored.encoded) {
    outcome.groups.insert(outcome.groups.end(), run.groups.begin(), run.groups.end());
    outcome.payload_bytes += run.payloads.size();
  }
  return outcome;
}

Outcome write_once(const CompressorOptions& options, const std::vector<Bytes>& files,
                   Policy policy = {}) {
  MemoryStore store(options);
  return write(store, files, policy);
}

Bytes shifted(Bytes bytes, size_t by_bytes) {
  bytes.insert(bytes.begin(), by_bytes, 'x');
  return bytes;
}

TEST(Groups, AdjacentPagesShrinkTogetherInEveryMode) {
  const Bytes text = phrases(8 * kPageBytes, 1, 1);
  for (const Mode mode : {Mode::fast, Mode::standard, Mode::max}) {
    const Outcome apart = write_once({.dictionary_kinds = Kinds()}, {text}, {mode});
    const Outcome together = write_once({}, {text}, {mode});
    EXPECT_EQ(apart.sizes(), std::vector<size_t>(8, 1));
    EXPECT_EQ(together.sizes(), (std::vector<size_t>{4, 4}));
    EXPECT_LT(together.payload_bytes, apart.payload_bytes * 2 / 3) << name_of(mode);
  }
}

TEST(Groups, SpanSmallFilesAndEndWithTheirQuadOrAtAnIncompressiblePage) {
  std::vector<Bytes> files;
  for (uint64_t seed = 0; seed < 9; ++seed) files.push_back(samples::text(900, seed));
  files[5] = samples::random(kPageBytes, 1);
  EXPECT_EQ(write_once({}, files).sizes(), (std::vector<size_t>{4, 1, 1, 2, 1}));
}

TEST(Groups, GiveWayToAMethodThatDoesBetterOnSinglePages) {
  const Outcome outcome = write_once({}, {samples::sparse_bytes(4 * kPageBytes, 3, 30, 255)});
  EXPECT_EQ(outcome.sizes(), std::vector<size_t>(4, 1));
  EXPECT_EQ(outcome.groups.front().method, MethodId::mask);
}

TEST(Groups, MachineCodeIsFilteredPageByPage) {
  const Outcome outcome = write_once({}, {machine_code(4 * kPageBytes - 100, 1)});
  EXPECT_EQ(outcome.sizes(), std::vector<size_t>{4});
  EXPECT_EQ(outcome.groups.front().method, MethodId::zstd_x86);
}

TEST(Bases, FindContentThatHasShiftedByAnyAmount) {
  const Bytes noise = samples::random(64 * kPageBytes, 1);
  for (const size_t shift : {1, 300, 2048, 4000, 9000}) {
    MemoryStore store({});
    write(store, {noise});
    EXPECT_LT(write(store, {shifted(noise, shift)}).payload_bytes, noise.size() / 20) << shift;
  }
}

TEST(Bases, AreFoundInTheSameWindowAndWithoutGroups) {
  const Bytes noise = samples::random(16 * kPageBytes, 1);
  const Outcome outcome = write_once({.dictionary_kinds = Kinds{DictionaryKind::similar}},
                                     {noise, shifted(noise, 1000)});
  EXPECT_EQ(outcome.sizes(), std::vector<size_t>(33, 1));
  EXPECT_GE(outcome.pages_with_bases(), 16U);
}

TEST(Bases, AreLeftOutByTheOptionsAndByFastMode) {
  const Bytes noise = samples::random(16 * kPageBytes, 1);
  const std::vector files = {noise, noise, shifted(noise, 1000)};
  const Outcome without = write_once({.dictionary_kinds = Kinds{DictionaryKind::adjacent}}, files);
  EXPECT_EQ(without.pages_with_bases() + without.shared_pages, 0U);
  const Outcome fast = write_once({}, files, {Mode::fast});
  EXPECT_EQ(fast.pages_with_bases(), 0U);
  EXPECT_EQ(fast.shared_pages, 16U);
  EXPECT_EQ(write_once({.methods = std::vector{MethodId::lz4}}, files).pages_with_bases(), 0U);
}

TEST(Bases, PagesKeptOutOfLearningAreNobodysHistory) {
  const Bytes text = samples::text(8 * kPageBytes, 1);
  MemoryStore store({});
  EXPECT_EQ(write(store, {text}, {.learn = false}).sizes(), std::vector<size_t>(8, 1));
  EXPECT_EQ(write(store, {shifted(text, 5)}).pages_with_bases(), 0U);
}

// MemoryStore::decodes() fails on a base that has bases.
TEST(Bases, NeverFormChainsHoweverVersionsDrift) {
  std::mt19937_64 random(7);
  for (const Mode mode : {Mode::standard, Mode::max}) {
    MemoryStore store({});
    Bytes file = samples::mixed(24 * kPageBytes, 1);
    size_t pages_with_bases = 0;
    for (int window = 0; window < 6; ++window) {
      std::vector<Bytes> versions;
      for (int edit = 0; edit < 3; ++edit) {
        const Bytes piece = samples::mixed(random() % 6000, random());
        file.insert(file.begin() + random() % file.size(), piece.begin(), piece.end());
        versions.push_back(file);
      }
      pages_with_bases += write(store, versions, {mode}).pages_with_bases();
    }
    EXPECT_GT(pages_with_bases, 100U);
  }
}

TEST(Bases, HistoryMayStartLikeAZstdDictionary) {
  Bytes joined = {0x37, 0xa4, 0x30, 0xec};
  ByteWriter(joined).bytes(samples::random(1000, 1));
  const Bytes history = joined;
  ByteWriter(joined).bytes(history);
  Bytes payload(100);
  payload.resize(encode_after_history(joined, history.size(), 3, payload).value());
  Bytes decoded(history.size());
  decode_after_history(payload, history, decoded);
  EXPECT_EQ(decoded, history);
  EXPECT_THROW(decode_after_history(payload, ByteView(history).last(500), decoded), Error);
}

// Stores keep these hashes, so other values would cost them their matches.
TEST(Fingerprint, IsPinnedAndIgnoresTrailingZeros) {
  Bytes page = samples::text(3000, 1);
  const Fingerprint print = Fingerprint::of(page);
  EXPECT_EQ(print.whole, 1477207108U);
  ASSERT_EQ(print.features().size(), Fingerprint::kMaxFeatures);
  EXPECT_EQ(print.features()[0].hash, 2491067561U);
  page.resize(kPageBytes);
  EXPECT_EQ(Fingerprint::of_whole(page).whole, print.whole);
}

TEST(RecentPages, ForgetsOnlyTheOlderGeneration) {
  RecentPages recent(10);
  const auto print_of = [](PageName page) {
    return Fingerprint::of_whole(samples::random(16, page));
  };
  recent.note_run(1);
  for (PageName page = 1; page <= 3000; ++page) recent.add_whole(page, print_of(page));
  EXPECT_FALSE(recent.has_run(1));
  EXPECT_EQ(recent.find_whole(print_of(1)), 0U);
  for (PageName page = 2500; page <= 3000; ++page)
    EXPECT_EQ(recent.find_whole(print_of(page)), page);
}

}  // namespace
}  // namespace dictfs::codecs
