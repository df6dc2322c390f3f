// Recompression that looks at the whole store, and the same in the background.
#include <fmt/core.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <cerrno>

#include "tests/support/sample_data.h"
#include "tests/support/test_store.h"

namespace dictfs::test {
namespace {

using codecs::Mode;
using store::Table;

// Text in which a quarter is shared with one neighbour, in pieces that are too short for
// fingerprints to find.
Bytes with_shared_pieces(size_t number) {
  Bytes bytes = samples::text(codecs::kGroupBytes, number);
  const Bytes shared = samples::random(bytes.size(), number / 2);
  for (size_t at = 0; at + 24 < bytes.size(); at += 96) std::copy_n(&shared[at], 24, &bytes[at]);
  return bytes;
}

class ColdData : public testing::Test {
 protected:
  static store::RecompressResult recompress(TestStore& store, Mode mode) {
    return store.store().recompress(mode, ignore_progress, [](store::InodeId) {});
  }
  static std::vector<store::Run> runs_of(TestStore& store) {
    std::vector<store::Run> runs;
    store.store().scan(store::KeyRange::prefix(Table::runs), [&](auto&, const store::Row& row) {
      runs.push_back(store::Run::decode(row.value));
    });
    return runs;
  }
  static size_t count_groups_with_bases(TestStore& store) {
    size_t count = 0;
    for (const store::Run& run : runs_of(store)) {
      for (const store::Run::Slot& slot : run.slots) count += slot.bases.empty() ? 0 : 1;
    }
    return count;
  }
  // Every record, whose checksum is seeded with the store's id, and every dictionary's hash.
  static Bytes encoded_form(TestStore& store) {
    Bytes bytes;
    for (store::Run run : runs_of(store)) {
      Bytes records(run.position_of(run.slots.size()).offset - run.position.offset);
      store.store().engine().segments.read(run.position, records, store::OpenMode::read);
      run.position = {store::SegmentId{1}};
      ByteWriter(bytes).bytes(run.encode());
      ByteWriter(bytes).bytes(records);
    }
    for (const auto& [id, info] : store.store().dictionaries())
      ByteWriter(bytes).bytes(info.encode());
    return bytes;
  }

  void add(const std::string& path, Bytes data) {
    store.write(path, data);
    store.store().flush();
    files[path] = std::move(data);
  }
  void add_neighbours() {
    for (size_t i = 0; i < 12; ++i) add(fmt::format("neighbour{}", i), with_shared_pieces(i));
  }
  void expect_intact() {
    store.reopen();
    for (const auto& [path, data] : files) EXPECT_TRUE(store.read(path) == data) << path;
    EXPECT_TRUE(store.store().check().problems.empty());
  }
  store::RunId next_run() { return store.superblock().next_run; }
  void run_on_cold_data(store::RunId below, const std::function<void()>& give_way) {
    store.store().engine().recompressor.run_on_cold_data({Mode::max, below, {}}, give_way);
  }

  TestStore store;
  std::map<std::string, Bytes> files;
};

TEST_F(ColdData, ArchiveModeIsSmallerThanMaxAndIsDoneOnce) {
  add("json", samples::json(600 * kKiB, 1));
  recompress(store, Mode::max);
  const uint64_t in_max_mode = store.superblock().live_bytes;
  EXPECT_GT(recompress(store, Mode::archive).pages_rewritten, 100U);
  EXPECT_LT(store.superblock().live_bytes, in_max_mode * 97 / 100);
  EXPECT_EQ(recompress(store, Mode::archive).pages_tried, 0U);
  EXPECT_EQ(recompress(store, Mode::max).pages_tried, 0U);
  expect_intact();
}

TEST_F(ColdData, OutcomeIsTheSameWithAnyNumberOfThreads) {
  for (uint64_t i = 0; i < 3; ++i) {
    for (const samples::Kind& kind : samples::kKinds) {
      add(fmt::format("{}{}", kind.name, i), kind.make(34 * kKiB, i));
    }
  }
  add("shifted", copy_of(ByteView(files["random0"]).subspan(77)));
  add_neighbours();
  store.close();
  for (const Mode mode : {Mode::standard, Mode::max, Mode::archive}) {
    store::OpenOptions threaded = small_options("threads=5");
    threaded.threads = true;
    TestStore alone(small_options(), store.path());
    TestStore together(threaded, store.path());
    EXPECT_GT(recompress(alone, mode).pages_rewritten, 0U);
    recompress(together, mode);
    together.close();
    together.open(read_only_options());
    EXPECT_TRUE(encoded_form(alone) == encoded_form(together)) << name_of(mode);
  }
}

TEST_F(ColdData, PagesThatNothingResemblesTakeBasesForASmallGain) {
  add_neighbours();
  ASSERT_EQ(count_groups_with_bases(store), 0U);
  recompress(store, Mode::archive);
  EXPECT_GE(count_groups_with_bases(store), 5U);
  expect_intact();
  for (size_t i = 0; i < 12; i += 2) {
    store.unlink(fmt::format("neighbour{}", i));
    files.erase(fmt::format("neighbour{}", i));
  }
  store.store().compact(ignore_progress);
  EXPECT_EQ(store.superblock().dead_base_bytes, 0U);
  expect_intact();
}

TEST_F(ColdData, PagesThatLaterOnesResembleStayFitToBeBases) {
  store.close();
  store.open(small_options("mode=fast"));
  add_neighbours();
  Bytes version = files["neighbour1"];
  version.insert(version.begin() + 100, 9, 'x');
  add("version", version);
  recompress(store, Mode::archive);
  EXPECT_LT(store.status("version").inode.stored_bytes, 200U);
  expect_intact();
}

TEST_F(ColdData, FilesThatAreKeptOutOfLearningNeitherHaveBasesNorAreAny) {
  add_neighbours();
  for (size_t i = 0; i < 12; ++i) {
    if (i % 4 == 1 || i % 4 == 2) continue;
    const store::FileId id = store.status(fmt::format("neighbour{}", i)).id;
    store.fs().attributes().set(id, fs::kLearnAttribute, as_bytes("no"), 0, {});
  }
  recompress(store, Mode::archive);
  for (const store::Run& run : runs_of(store)) {
    for (const store::Run::Slot& slot : run.slots) {
      EXPECT_FALSE(run.is_private && (slot.dependents > 0 || !slot.bases.empty()));
    }
  }
  EXPECT_EQ(std::ranges::count(runs_of(store), true, &store::Run::is_private), 6);
  expect_intact();
}

TEST_F(ColdData, BackgroundTakesOnlyColdRunsAndEachOnce) {
  add("cold", samples::text(300 * kKiB, 1));
  const store::RunId mark = next_run();
  add("hot", samples::text(300 * kKiB, 2));
  const uint64_t hot_bytes = store.status("hot").inode.stored_bytes;
  const uint64_t cold_bytes = store.status("cold").inode.stored_bytes;
  run_on_cold_data(mark, [] {});
  EXPECT_EQ(store.status("hot").inode.stored_bytes, hot_bytes);
  EXPECT_LT(store.status("cold").inode.stored_bytes, cold_bytes);
  const uint64_t changes = store.store().engine().metadata->change_count();
  run_on_cold_data(mark, [] {});
  EXPECT_EQ(store.store().engine().metadata->change_count(), changes);
  expect_intact();
}

TEST_F(ColdData, BackgroundCanBeStoppedAnywhereAndFilesMayChangeWhileItWaits) {
  add("stays", samples::json(200 * kKiB, 1));
  add("changes", samples::json(200 * kKiB, 2));
  const store::RunId mark = next_run();
  size_t stops = 0;
  for (size_t last_call = 1;; last_call = last_call * 3 / 2 + 1, ++stops) {
    size_t calls = 0;
    const int code = errno_of([&] {
      run_on_cold_data(mark, [&] {
        if (++calls == last_call) throw Error::refused(ECANCELED);
        if (calls != last_call / 2) return;
        const Bytes page = samples::random(kPageBytes, last_call);
        store.write("changes", page, stops * kPageBytes);
        store.store().flush();
        std::ranges::copy(page, &files["changes"][stops * kPageBytes]);
      });
    });
    if (code == 0) break;
    ASSERT_EQ(code, ECANCELED);
  }
  EXPECT_GT(stops, 8U);
  expect_intact();
}

}  // namespace
}  // namespace dictfs::test
