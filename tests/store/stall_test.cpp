// Each test stops some slow work in the middle, for good, and requires that other calls get
// through. A call that waits for that work hangs the test.
#include <gtest/gtest.h>

#include <future>
#include <thread>

#include "store/host/layout.h"
#include "tests/store/simulated_disk.h"
#include "tests/support/sample_data.h"
#include "tests/support/test_store.h"

namespace dictfs::test {
namespace {

using namespace store;

// A store with its threads, whose writes to some files can be held up.
class Stall : public testing::Test {
 protected:
  Stall() {
    disk_.before_write = [this](const std::string& name) {
      std::unique_lock lock(mutex_);
      const auto is_held = [&] { return !held_.empty() && name.ends_with(held_); };
      if (!is_held()) return;
      has_arrived_ = true;
      changed_.notify_all();
      changed_.wait(lock, [&] { return !is_held(); });
    };
    OpenOptions options = small_options("threads=2");
    options.threads = true;
    store_.emplace(disk_.under(options));
  }
  void TearDown() override { hold(""); }

  void hold(std::string suffix) {
    const std::lock_guard lock(mutex_);
    held_ = std::move(suffix);
    changed_.notify_all();
  }
  void await_arrival() {
    std::unique_lock lock(mutex_);
    changed_.wait(lock, [&] { return has_arrived_; });
  }

  // What a database or a shell does beside the slow work. A power cut then keeps all of it.
  void expect_others_get_through() {
    store().create("folder", S_IFDIR | 0755);
    store().write("folder/log", as_bytes("a line"));
    store().store().sync();
    EXPECT_EQ(as_text(store().read("folder/log")), "a line");
    const TempFolder scratch;
    std::mt19937_64 random(1);
    disk_.cut_power(scratch.path() + "/image", random);
    TestStore survivor(read_only_options(), scratch.path() + "/image");
    EXPECT_EQ(as_text(survivor.read("folder/log")), "a line");
  }

  TestStore& store() { return store_.value(); }

 private:
  std::mutex mutex_;
  std::condition_variable changed_;
  std::string held_;
  bool has_arrived_ = false;
  SimulatedDisk disk_;
  std::optional<TestStore> store_;
};

TEST_F(Stall, OnlyTheWriterThatIsAheadWaitsForCompression) {
  hold(".seg");
  const InodeId bulk = store().create("bulk");
  const Bytes data = samples::text(5 * small_options().window_bytes, 1);
  store().store().write(bulk, 0, data, Times::update, Pacing::by_caller);
  await_arrival();
  const auto writer = std::async(std::launch::async, [&] { store().store().in_turn(bulk, [] {}); });
  expect_others_get_through();
  EXPECT_TRUE(store().store().is_ahead(bulk));
  EXPECT_FALSE(store().store().is_ahead(store().status("folder/log").id.inode));
  hold("");
  writer.wait();
  EXPECT_FALSE(store().store().is_ahead(bulk));
  EXPECT_EQ(store().read("bulk"), data);
}

TEST(FileLocks, OneFileHoldsUpNoOtherAndPairsDoNotDeadlock) {
  FileLocks locks;
  const FileLocks::Held kept(locks, InodeId{1});
  std::array<int, 2> counts{};
  const auto work = [&](uint64_t first, uint64_t second) {
    for (int round = 0; round < 2000; ++round) {
      const FileLocks::Held held(locks, InodeId{2 + first}, InodeId{2 + second});
      ++counts.at(first);
      ++counts.at(second);
    }
  };
  {
    const std::array threads = {std::jthread(work, 0, 1), std::jthread(work, 1, 0),
                                std::jthread(work, 0, 0)};
  }
  EXPECT_EQ(counts, (std::array{8000, 4000}));
}

TEST_F(Stall, SyncDoesNotWaitForACommit) {
  hold(kDatabaseFile);
  store().create("first");
  const auto commit = std::async(std::launch::async, [&] { store().store().flush(); });
  await_arrival();
  expect_others_get_through();
  hold("");
}

TEST_F(Stall, SyncDoesNotWaitForCompaction) {
  const InodeId id = store().write("file", samples::random(100 * kKiB, 1));
  store().store().flush();
  hold(".seg");
  store().store().zero(id, 0, kPageBytes, Times::update);
  const auto compaction =
      std::async(std::launch::async, [&] { store().store().compact(ignore_progress); });
  await_arrival();
  expect_others_get_through();
  hold("");
}

TEST_F(Stall, NobodyWaitsForTheCompressionThatASnapshotNeeds) {
  hold(".seg");
  store().write("file", as_bytes("content"));
  const auto snapshot =
      std::async(std::launch::async, [&] { store().store().create_snapshot("s"); });
  await_arrival();
  expect_others_get_through();
  hold("");
  snapshot.wait();
  EXPECT_EQ(as_text(store().read(".snapshots/s/file")), "content");
}

}  // namespace
}  // namespace dictfs::test
