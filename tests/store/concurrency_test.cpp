#include <fmt/core.h>
#include <gtest/gtest.h>

#include <set>
#include <thread>

#include "tests/store/workload.h"
#include "tests/support/sample_data.h"

namespace dictfs::test {
namespace {

using namespace store;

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

// A copy waits for its source to be compressed, while the journal keeps growing and shrinking.
TEST(Concurrency, ADiskWithRoomRefusesNothingWhileTheJournalChangesItsSize) {
  OpenOptions options = small_options("threads=2,mode=off");
  options.threads = true;
  TestStore store(options);
  const InodeId source = store.create("source");
  const InodeId target = store.create("target");
  Admission& admission = store.store().engine().admission;
  const std::jthread claimer([&](const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      EXPECT_EQ(errno_of([&] { admission.claim(kMiB); }), 0);
      admission.relax();
    }
  });
  const Bytes data = samples::text(16 * kPageBytes, 1);
  const auto write_and_copy = [&] {
    store.store().write(source, 0, data, Times::keep);
    store.store().copy({source}, 0, target, 0, data.size(), Times::keep);
  };
  for (int round = 0; round < 300; ++round) ASSERT_EQ(errno_of(write_and_copy), 0) << round;
  EXPECT_EQ(store.read("target"), data);
}

// A writer goes round some files, and puts the number of each step in the next page. So at any one
// instant the pages hold consecutive numbers.
TEST(Concurrency, SnapshotsTakenBesideAWriterEachHoldsOneInstant) {
  constexpr uint64_t kFiles = 3;
  constexpr uint64_t kPages = 60;
  OpenOptions options = small_options("threads=2");
  options.threads = true;
  options.window_bytes = 64 * kKiB;
  TestStore store(options);
  const auto step = [&](uint64_t number) {
    Bytes page = samples::text(kPageBytes, number % 7);
    put_fixed(MutableBytes(page).first(8), number);
    store.write(std::to_string(number % kFiles), page, number % kPages / kFiles * kPageBytes);
  };
  for (uint64_t number = 0; number < kPages; ++number) step(number);
  constexpr int kSnapshots = 12;
  {
    const std::jthread writer([&](const std::stop_token& stop) {
      for (uint64_t number = kPages; !stop.stop_requested(); ++number) step(number);
    });
    for (int i = 0; i < kSnapshots; ++i) store.store().create_snapshot(std::to_string(i));
  }
  for (int i = 0; i < kSnapshots; ++i) {
    std::set<uint64_t> numbers;
    for (uint64_t file = 0; file < kFiles; ++file) {
      const Bytes content = store.read(fmt::format(".snapshots/{}/{}", i, file));
      for (ByteReader in(content); !in.done(); in.bytes(kPageBytes - 8))
        numbers.insert(in.fixed(8));
    }
    ASSERT_EQ(numbers.size(), kPages);
    EXPECT_EQ(*numbers.rbegin() - *numbers.begin(), kPages - 1) << "snapshot " << i;
  }
  store.close();
  EXPECT_EQ(problems_in(store.path()), "");
}

TEST(Concurrency, HolesOfALargeFileAreCheckedInStepsWhileItChanges) {
  constexpr uint64_t kChunks = 3000;
  OpenOptions options = small_options("mode=off");
  options.threads = true;
  TestStore store(options);
  const InodeId id = store.create("file");
  const auto write = [&](uint64_t offset) {
    store.store().write(id, offset, Bytes(kPageBytes, 1), Times::keep);
  };
  for (uint64_t chunk = 0; chunk < kChunks; ++chunk) write(chunk * kChunkBytes);
  Bytes page(kPageBytes);
  for (uint64_t round = 0; round < 5; ++round) {
    store.reopen();
    const std::jthread puncher([&] {
      for (uint64_t chunk = round; chunk < kChunks; chunk += 20)
        store.store().zero(id, chunk * kChunkBytes, kPageBytes, Times::keep);
    });
    EXPECT_EQ(errno_of([&] { store.store().read({id}, kPageBytes, page); }), 0);
  }
  {
    Transaction rows(*store.store().engine().metadata);
    rows.erase(Chunk::key(id, ChunkIndex{kChunks - 2}));
    rows.commit();
  }
  store.reopen();
  EXPECT_EQ(errno_of([&] { store.store().read({id}, kPageBytes, page); }), EIO);
}

}  // namespace
}  // namespace dictfs::test
