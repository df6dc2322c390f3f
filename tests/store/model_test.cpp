#include <gtest/gtest.h>

#include <atomic>
#include <thread>

#include "tests/store/workload.h"
#include "tests/support/sample_data.h"

namespace dictfs::test {
namespace {

using store::Table;

void expect_all_space_returns(TestStore& store) {
  store.close();
  store.open({.access = store::OpenOptions::Access::read_only});
  EXPECT_EQ(to_string(store.store().check()), "");
  store.reopen();
  for (const auto& [id, info] : store.store().snapshots()) store.store().delete_snapshot(info.name);
  for (const auto& [path, content] : picture_of(store)) store.unlink(path);
  store.store().compact(ignore_progress);
  for (const Table table : {Table::entries, Table::chunks, Table::orphans, Table::history,
                            Table::history_index, Table::runs, Table::placements, Table::segments,
                            Table::dictionaries, Table::dictionary_bodies, Table::dedup}) {
    EXPECT_EQ(store.row_count(table), 0U) << name_of(table);
  }
  EXPECT_EQ(store.superblock().segment_bytes, 0U);
  EXPECT_EQ(store.superblock().inode_count, 1U);
  store.close();
  EXPECT_LT(folder_bytes(store.path()), 192 * kKiB) << "half of it is the log's parity";
}

class Model : public testing::TestWithParam<uint64_t> {};

TEST_P(Model, RandomWorkMatchesTheModelAndAllSpaceReturns) {
  store::OpenOptions options = Workload::options_for(GetParam());
  options.threads = GetParam() >= 4;
  TestStore store(options);
  Workload workload(store, GetParam());
  for (int step = 0; step < 300; ++step) {
    workload.step();
    if (step % 5 == 0) {
      ASSERT_TRUE(picture_of(store) == workload.expected()) << "step " << step;
    }
  }
  expect_all_space_returns(store);
}

INSTANTIATE_TEST_SUITE_P(Seed, Model, testing::Range<uint64_t>(0, 6));

TEST(Concurrency, ReadersAndWritersSeeTheirOwnDataWhileRecordsMove) {
  store::OpenOptions options = small_options("threads=3,max_dictionaries=2");
  options.threads = true;
  TestStore store(options);
  std::atomic<int> working = 4;
  const auto work = [&](uint64_t seed) {
    std::mt19937_64 random(seed);
    const std::string name = "file" + std::to_string(seed);
    const Bytes source = samples::json(kMiB, seed);
    Bytes expected = source;
    store.write(name, expected);
    for (int round = 0; round < 60; ++round) {
      const auto data = ByteView(source).subspan(random() % (kMiB / 2), 1 + random() % (kMiB / 8));
      const size_t offset = random() % (kMiB / 2);
      std::ranges::copy(data, &expected[offset]);
      store.write(name, data, offset);
      if (random() % 4 == 0) store.store().sync();
      EXPECT_TRUE(store.read(name) == expected) << name << ", round " << round;
    }
    --working;
  };
  {
    std::vector<std::jthread> threads;
    for (uint64_t seed = 0; seed < 4; ++seed) threads.emplace_back(work, seed);
    while (working > 0) {
      store.store().create_snapshot("passing");
      store.store().recompress({}, ignore_progress, [](store::InodeId) {});
      store.store().delete_snapshot("passing");
      store.store().compact(ignore_progress);
    }
  }
  expect_all_space_returns(store);
}

}  // namespace
}  // namespace dictfs::test
