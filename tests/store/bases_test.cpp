// Groups, bases and shared copies in a store: what they save, how long they live, and their damage.
#include <fmt/core.h>
#include <gtest/gtest.h>

#include <random>

#include "tests/support/sample_data.h"
#include "tests/support/test_store.h"

namespace dictfs::test {
namespace {

using store::PageRef;
using RunRow = store::Run;
using store::Table;

Bytes edited(Bytes bytes, uint64_t seed) {
  std::mt19937_64 random(seed);
  for (size_t at = 100; at < bytes.size(); at += 6 * kPageBytes) {
    bytes.insert(bytes.begin() + at, 1 + random() % 700, static_cast<uint8_t>(random()));
  }
  return bytes;
}

class Bases : public testing::Test {
 protected:
  // Returns what it adds to the live records.
  uint64_t add(std::string_view path, ByteView data, uint64_t offset = 0) {
    const uint64_t before = live_bytes();
    store.write(path, data, offset);
    store.store().flush();
    return live_bytes() - before;
  }
  void add_versions() {
    add("old", old);
    add("new", next);
  }
  uint64_t live_bytes() { return store.superblock().live_bytes; }
  void compact() { store.store().compact(ignore_progress); }
  void recompress(codecs::Mode mode = codecs::Mode::standard) {
    store.store().recompress(mode, ignore_progress, [](store::InodeId) {});
  }
  void keep_out_of_learning(std::string_view path) {
    const store::InodeId id = store.status(path).id.inode;
    store.store().change(store::Growth::none(), [&](store::Edit& edit) {
      store::Inode inode = edit.tree().inode(id);
      inode.settings.learn = false;
      edit.put_inode(id, inode);
    });
  }

  store::PageLocation locate(std::string_view path, uint64_t page) {
    const store::InodeId id = store.status(path).id.inode;
    return store.store().view([&](store::MetadataReader& reader) {
      const store::PageIndex index{page};
      const PageRef name =
          store::TreeView(reader).chunk(id, chunk_of(index)).at(place_in_chunk(index));
      return store::PageLocator(reader).locate(name);
    });
  }
  bool is_linked(std::string_view path, uint64_t page) {
    const store::PageLocation at = locate(path, page);
    return at.bases || at.record.page_count > 1;
  }
  // Past the ledger, as damage would.
  void change_run(store::RunId id, const std::function<void(RunRow&)>& change) {
    store::Transaction rows(*store.store().engine().metadata);
    auto run = rows.require<RunRow>(RunRow::key(id));
    change(run);
    rows.put(RunRow::key(id), run.encode());
    rows.commit();
  }
  int errno_of_reading(std::string_view path, uint64_t page) {
    Bytes out(kPageBytes);
    return errno_of([&] { store.store().read(store.status(path).id, page * kPageBytes, out); });
  }
  std::string problems() {
    store.store().flush();
    return to_string(store.store().check());
  }

  TestStore store;
  const Bytes old = samples::random(kMiB, 1);
  const Bytes next = edited(old, 2);
};

TEST_F(Bases, CopiesAndNearCopiesAreFoundAfterReopeningThroughASmallIndex) {
  add("old", old);
  store.reopen();
  EXPECT_LT(add("new", next), old.size() / 20);
  store.reopen();
  EXPECT_EQ(add("copy of old", old), 0U);
  store.reopen();
  EXPECT_LT(add("copy of new", next), old.size() / 200);
  EXPECT_TRUE(store.read("new") == next && store.read("copy of new") == next);
  uint64_t index_bytes = 0;
  store.store().scan(store::KeyRange::prefix(Table::hooks),
                     [&](auto&, const store::Row& row) { index_bytes += 20 + row.value.size(); });
  EXPECT_LT(index_bytes, live_bytes() / 200);
  EXPECT_EQ(problems(), "");
}

TEST_F(Bases, WithoutTheirKindsEveryPageIsStoredByItself) {
  store.close();
  store.open(small_options("dictionaries=static+learned"));
  const Bytes text = samples::text(16 * kPageBytes, 1);
  add("text", text);
  EXPECT_GT(add("copy", text), 0U);
  for (uint64_t page = 0; page < 16; ++page) EXPECT_FALSE(is_linked("copy", page));
  EXPECT_EQ(store.row_count(Table::hooks), 0U);
}

TEST_F(Bases, OneReadNeedsAtMostThreeQuadsWhateverTheHistory) {
  Bytes version = samples::json(kMiB / 4, 1);
  for (uint64_t night = 0; night < 8; ++night) {
    add(std::to_string(night), version = edited(version, night));
    if (night == 4) store.unlink("0");
    if (night >= 5) night % 2 == 0 ? compact() : recompress();
  }
  size_t with_bases = 0;
  for (uint64_t page = 0; page < version.size() / kPageBytes; ++page) {
    const store::PageLocation at = locate("7", page);
    if (!at.bases) continue;
    ++with_bases;
    for (const auto& records : at.bases->records) {
      if (records.empty()) continue;
      const uint64_t last = records.back().first.bits() + records.back().page_count - 1;
      EXPECT_EQ(records.front().first.bits() / codecs::kGroupPages, last / codecs::kGroupPages);
    }
  }
  EXPECT_GT(with_bases, 32U);
  EXPECT_TRUE(store.read("7") == version);
}

TEST_F(Bases, OutliveTheirFileUntilCompactionMakesTheNextVersionTheBase) {
  add_versions();
  const Bytes third = edited(next, 3);
  add("third", third);
  store.unlink("old");
  EXPECT_GT(store.superblock().dead_base_bytes, old.size() / 2);
  store.reopen();
  EXPECT_TRUE(store.read("new") == next);
  EXPECT_EQ(problems(), "");
  compact();
  EXPECT_EQ(store.superblock().dead_base_bytes, 0U);
  EXPECT_LT(live_bytes(), next.size() * 11 / 10);
  EXPECT_TRUE(store.read("new") == next && store.read("third") == third);
  EXPECT_EQ(problems(), "");
}

TEST_F(Bases, BackgroundUpkeepKeepsADeadBaseOnlyIfManyBuildOnIt) {
  const auto dead_bytes_left = [&](size_t versions, uint64_t seed) {
    Bytes content = samples::random(kMiB / 4, seed);
    add("original", content);
    for (size_t version = 0; version < versions; ++version) {
      for (size_t at = 0; at < content.size(); at += kPageBytes) ++content[at];
      add(fmt::format("{}-{}", seed, version), content);
    }
    store.unlink("original");
    store.store().engine().recompressor.free_costly_bases(ignore_progress);
    return store.superblock().dead_base_bytes;
  };
  EXPECT_EQ(dead_bytes_left(1, 5), 0U);
  EXPECT_GE(dead_bytes_left(6, 6), kMiB / 4);
}

TEST_F(Bases, RandomOverwritesStayIndependentAndCompactionRegroupsThem) {
  Bytes content = samples::json(2 * kMiB, 1);
  add("table", content);
  std::mt19937_64 random(1);
  for (uint64_t step = 0; step < 300; ++step) {
    const uint64_t page = random() % (content.size() / kPageBytes);
    const Bytes fresh = samples::json(kPageBytes, 100 + step);
    std::ranges::copy(fresh, &content[page * kPageBytes]);
    store.write("table", fresh, page * kPageBytes);
    if (step % 10 != 9) continue;
    store.store().flush();
    EXPECT_FALSE(is_linked("table", page));
  }
  compact();
  EXPECT_TRUE(store.read("table") == content);
  TestStore fresh;
  fresh.write("table", content);
  fresh.store().flush();
  EXPECT_LT(live_bytes(), fresh.superblock().live_bytes * 105 / 100);
  EXPECT_EQ(problems(), "");
}

TEST_F(Bases, PrivatePagesAreNeitherSharedNorBuiltOn) {
  store.create("old");
  keep_out_of_learning("old");
  add("old", old);
  EXPECT_EQ(store.row_count(Table::hooks), 0U);
  EXPECT_GT(add("new", next), old.size());
}

TEST_F(Bases, RecompressionUntiesAFileThatWasMarkedLater) {
  add_versions();
  store.write("note", samples::text(900, 1));
  add("neighbour", samples::text(900, 2));
  ASSERT_TRUE(is_linked("new", 9) && is_linked("neighbour", 0));
  keep_out_of_learning("old");
  keep_out_of_learning("note");
  recompress();
  for (uint64_t page = 0; page < next.size() / kPageBytes; ++page)
    EXPECT_FALSE(locate("new", page).bases);
  EXPECT_FALSE(is_linked("neighbour", 0));
  EXPECT_TRUE(store.read("new") == next);
  EXPECT_EQ(problems(), "");
}

TEST_F(Bases, RecompressionFindsThemInAStoreThatWasWrittenWithout) {
  store.close();
  store.open(small_options("dictionaries=none"));
  add_versions();
  store.reopen();
  recompress();
  EXPECT_LT(live_bytes(), old.size() * 11 / 10);
  EXPECT_TRUE(store.read("old") == old && store.read("new") == next);
  EXPECT_EQ(problems(), "");
}

TEST_F(Bases, RecompressionDropsADictionaryThatCostsMoreThanItSaves) {
  add("large", samples::json(2 * kMiB, 1));
  add("small", samples::json(2 * kPageBytes, 2));
  recompress();
  store.unlink("large");
  compact();
  ASSERT_FALSE(store.store().dictionaries().empty());
  recompress();
  EXPECT_TRUE(store.store().dictionaries().empty());
  EXPECT_TRUE(store.read("small") == samples::json(2 * kPageBytes, 2));
}

TEST_F(Bases, APageWhoseBaseDiesWhileItIsEncodedIsStoredWithoutIt) {
  add("old", old);
  store::Engine& engine = store.store().engine();
  const Bytes part(next.begin(), next.begin() + 32 * kPageBytes);
  store.write("new", part);
  const auto take = [&] {
    const store::Transaction lock(*engine.metadata);
    return engine.buffer.take(32);
  };
  const auto window = engine.window_writer.encode(take(), store::Pace::full);
  store.unlink("old");
  engine.window_writer.install(*window);
  EXPECT_EQ(engine.buffer.waiting_count(), 32U);
  EXPECT_EQ(problems(), "");
  EXPECT_TRUE(store.read("new") == part);
}

TEST_F(Bases, ADamagedOneIsMendedFromParityOrElseTheCheckNamesEveryFileThatItHarms) {
  add_versions();
  const store::Position at = locate("new", 9).bases->records[0][0].position;
  store.close();
  const std::string segment = store.path() + "/" + to_string(store::SegmentName{at.segment});
  Bytes bytes = read_host_file(segment);
  ++bytes[at.offset + 20];
  write_host_file(segment, bytes);
  store.open(read_only_options());
  EXPECT_TRUE(store.read("new") == next);

  store.kill();
  std::ranges::fill(std::span(bytes).subspan(at.offset), 0);
  write_host_file(segment, bytes);
  store.open(read_only_options());
  EXPECT_EQ(errno_of_reading("new", 9), EIO);
  EXPECT_EQ(errno_of_reading("new", 100), 0);
  const std::string report = to_string(store.store().check());
  EXPECT_NE(report.find("old"), std::string::npos) << report;
  EXPECT_NE(report.find("new"), std::string::npos) << report;
}

TEST_F(Bases, AMissingCircularOrWrongOneGivesAnErrorAndItsFileCanBeDeleted) {
  add_versions();
  const PageRef head = locate("new", 9).record.first;
  const PageRef missing(store::RunId{999}, 0);
  for (const PageRef base : {missing, head, locate("new", 40).page, locate("old", 200).page}) {
    change_run(head.run(), [&](RunRow& run) {
      run.slots[head.slot()].bases = {};
      run.slots[head.slot()].bases.add(codecs::BaseQuad::of(base.bits()));
    });
    EXPECT_EQ(errno_of_reading("new", 9), EIO);
    EXPECT_NE(problems().find("new"), std::string::npos);
  }
  store.unlink("new");
  EXPECT_TRUE(store.read("old") == old);
}

TEST_F(Bases, TheCheckCountsDependents) {
  add_versions();
  const PageRef base = locate("new", 9).bases->records[0][0].first;
  change_run(base.run(), [&](RunRow& run) { run.slots[base.slot()].dependents += 5; });
  EXPECT_NE(problems().find("wrong count of dependents for 1 "), std::string::npos);
}

TEST_F(Bases, WrongHooksCostOnlyMatches) {
  add("old", old);
  store.store().change(store::Growth::none(), [&](store::Edit& edit) {
    const Bytes hooks = copy_of(*edit.transaction().get(store::Hooks::key(store::RunId{1})));
    edit.transaction().put(store::Hooks::key(store::RunId{1}), Bytes(3));
    edit.transaction().put(store::Hooks::key(store::RunId{3}), hooks);
  });
  store.reopen();
  add("new", next);
  EXPECT_TRUE(store.read("new") == next);
}

TEST(HookTable, KeepsAnEvenSampleOfAllRunsWithinItsBound) {
  store::HookTable table(64 * kKiB);
  constexpr uint64_t kRuns = 80'000;
  std::mt19937 random(1);
  std::vector<uint32_t> hashes;
  for (uint64_t run = 1; run <= kRuns; ++run)
    table.add(hashes.emplace_back(random()), store::RunId{run});
  EXPECT_EQ(table.size(), 8192U);
  std::array<size_t, 4> found{};
  for (uint64_t run = 1; run <= kRuns; ++run) {
    found[(run - 1) * 4 / kRuns] +=
        table.find(hashes[run - 1], store::RunId{kRuns}) == store::RunId{run} ? 1 : 0;
  }
  for (const size_t count : found) EXPECT_NEAR(count, 2048, 200);
}

TEST(StoredRun, HasPinnedBytesWithGroupsAndBases) {
  RunRow run{.position = {store::SegmentId{1}, 48}, .effort = 4};
  run.slots = {{10, codecs::MethodId::zstd, false, {}, 1},
               {11, codecs::MethodId::zstd, true, {}, 0},
               {12, codecs::MethodId::raw, false, {}, 0, 2}};
  run.slots[0].bases.add({16, 0b1100});
  run.slots[0].bases.add({17, 0b0001});
  const Bytes stored = {1, 48, 0x84, 15, 1,  1,    2, 2, 4,  1,    0x98, 4,  34,   3, 4,
                        2, 0,  1,    2,  10, 0x40, 3, 0, 11, 0x80, 0,    12, 0x40, 0, 0};
  EXPECT_EQ(run.encode(), stored);
  EXPECT_EQ(RunRow::decode(stored), run);
}

TEST(GroupRecord, HasAPinnedDescriptor) {
  store::Record record{.method = codecs::MethodId::zstd,
                       .page_count = 3,
                       .page_bytes = {kPageBytes, 300, kPageBytes}};
  record.bases.add({16, 0b1100});
  Bytes stored;
  record.append_to(stored, 7, PageRef(store::RunId{2}, 0));
  EXPECT_EQ(copy_of(ByteView(stored).subspan(4)), (Bytes{0x26, 0x80, 3, 0x2c, 1, 0xe7, 3}));
  EXPECT_EQ(store::Record::parse(stored, 7, PageRef(store::RunId{2}, 0)).bases, record.bases);
}

}  // namespace
}  // namespace dictfs::test
