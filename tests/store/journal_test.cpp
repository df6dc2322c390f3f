// What a sync leaves in the journal, and what comes back from it.
#include <gtest/gtest.h>

#include "base/log.h"
#include "store/host/layout.h"
#include "tests/store/simulated_disk.h"
#include "tests/support/sample_data.h"
#include "tests/support/test_store.h"

namespace dictfs::test {
namespace {

using namespace store;

void flip_in_stream(const TestStore& store, uint64_t position) {
  const auto file = open_host_directory(store.path())->open(kJournalFile, OpenMode::write);
  Bytes byte(1);
  file->read(kSlotHeaderBytes + position, byte);
  byte[0] ^= 1;
  file->write(kSlotHeaderBytes + position, byte);
}

TEST(Journal, DamageBeforeItsEndIsReportedAndATornEndIsNot) {
  TestStore store;
  std::vector<uint64_t> ends;
  for (const char* name : {"a", "b"}) {
    store.write(name, as_bytes(name));
    store.store().sync();
    ends.push_back(store.store().engine().journal.end());
  }
  store.kill();
  flip_in_stream(store, ends[0] / 2);
  EXPECT_EQ(errno_of([&] { store.reopen(); }), EIO);
  EXPECT_NE(problems_in(store.path()).find("journal is damaged"), std::string::npos);
  flip_in_stream(store, ends[0] / 2);
  flip_in_stream(store, (ends[0] + ends[1]) / 2);
  store.reopen();
  EXPECT_EQ(as_text(store.read("a")), "a");
  EXPECT_EQ(errno_of([&] { store.read("b"); }), ENOENT);
}

TEST(Journal, SyncIsOneFlushAndCompressesNothing) {
  SimulatedDisk disk;
  TestStore store(disk.under(small_options("mode=max")));
  const Bytes data = samples::text(100 * kKiB, 1);
  store.write("file", data);
  std::vector<std::string> synced;
  disk.on_call = [&](std::string_view call, const std::string& name) {
    if (call == "sync" || call == "commit") synced.push_back(name);
  };
  store.store().sync();
  disk.on_call = nullptr;
  EXPECT_EQ(synced, std::vector<std::string>{kJournalFile});
  EXPECT_EQ(store.row_count(Table::runs), 0U);

  store.open(read_only_options());
  EXPECT_EQ(store.read("file"), data);
  EXPECT_EQ(problems_in(store.path()), "");
}

TEST(Journal, PagesOutliveCommitsUntilTheyAreCompressed) {
  TestStore store;
  const Bytes data = samples::text(10 * kPageBytes, 1);
  store.write("old", data);
  for (int i = 0; i < 20; ++i) {
    store.write("busy", samples::random(8 * kPageBytes, i));
    store.store().engine().committer.commit();
  }
  ASSERT_EQ(store.row_count(Table::runs), 0U);
  store.kill();
  store.reopen();
  EXPECT_EQ(store.read("old"), data);
  EXPECT_EQ(store.read("busy"), samples::random(8 * kPageBytes, 19));
  store.store().flush();
  EXPECT_LE(store.store().engine().journal.used_bytes(), kSlotBytes);
}

TEST(Journal, TailOfAFileThatWasCutShortStaysZeroAfterACrash) {
  TestStore store;
  const InodeId id = store.write("file", samples::random(2 * kPageBytes, 1));
  store.store().flush();
  store.store().resize(id, 100, Resize::exact, Times::update);
  store.store().sync();
  store.kill();
  EXPECT_EQ(problems_in(store.path()), "");
  store.reopen();
  store.store().resize(id, kPageBytes, Resize::exact, Times::update);
  Bytes expected = samples::random(2 * kPageBytes, 1);
  expected.resize(100);
  expected.resize(kPageBytes);
  EXPECT_EQ(store.read("file"), expected);
}

TEST(Journal, AcceptedWritesAreKeptWhenNoFileCanGrowAnyMore) {
  set_log_level(LogLevel::off);
  SimulatedDisk disk;
  TestStore store(disk.under(small_options()));
  const Bytes data = samples::random(200 * kKiB, 1);
  store.write("file", data);
  disk.on_call = [](std::string_view call, const std::string& name) {
    if (call == "create" || call == "allocate" || call == "commit" ||
        (call == "write" && name != kJournalFile)) {
      throw Error::io(ENOSPC, "cannot write " + name);
    }
  };
  EXPECT_EQ(errno_of([&] { store.write("refused", samples::random(kMiB, 2)); }), ENOSPC);
  store.close();
  disk.on_call = nullptr;
  EXPECT_EQ(problems_in(store.path()), "");
  store.reopen();
  EXPECT_EQ(store.read("file"), data);
}

TEST(Journal, LargeChangeBesideAcceptedWritesIsRefusedOnlyIfTheDiskIsFull) {
  SimulatedDisk disk;
  TestStore store(disk.under(small_options()));
  const InodeId id = store.create("file");
  store.write("file", as_bytes("accepted"));
  Engine& engine = store.store().engine();
  constexpr uint64_t kRows = 64;
  ASSERT_FALSE(engine.journal.has_room(kRows * 32 * kKiB));
  const auto change = [&] {
    engine.admission.commit_large([&](Edit& edit) {
      for (uint64_t row = 0; row < kRows; ++row)
        edit.transaction().put(Key(Table::attributes, id, row), Bytes(32 * kKiB, 1));
    });
  };
  disk.on_call = [](std::string_view call, const std::string& name) {
    if (call == "allocate") throw Error::io(ENOSPC, "cannot write " + name);
  };
  EXPECT_EQ(errno_of(change), ENOSPC);
  EXPECT_EQ(store.row_count(Table::attributes), 0U);
  disk.on_call = nullptr;
  EXPECT_EQ(errno_of(change), 0);
  EXPECT_EQ(store.row_count(Table::attributes), kRows);
  store.kill();
}

TEST(Journal, HostThatSetsNoBlocksAsideRefusesWritesEarlyAndStillDeletes) {
  SimulatedDisk disk;
  disk.space = {.total_bytes = 1024 * kMiB, .free_bytes = 100 * kMiB, .keeps_blocks = false};
  TestStore store(disk.under(small_options()));
  store.write("file", as_bytes("accepted"));
  disk.space->free_bytes = 60 * kMiB;
  EXPECT_EQ(errno_of([&] { store.write("file", as_bytes("refused")); }), ENOSPC);
  store.unlink("file");
  store.close();
}

TEST(Journal, DamagedRunStopsWritesToItsFileAloneAndLosesNone) {
  set_log_level(LogLevel::off);
  TestStore store;
  store.write("damaged", samples::text(kPageBytes, 1));
  store.store().flush();
  {
    Transaction rows(*store.store().engine().metadata);
    rows.put(store::Run::key(RunId{1}), {0xff});
    rows.commit();
  }
  const Bytes data = samples::text(kPageBytes, 2);
  store.write("damaged", data);
  store.write("sound", data);
  store.store().flush();
  EXPECT_TRUE(store.store().writable());
  EXPECT_EQ(store.status("sound").inode.data_pages, 1U);
  EXPECT_EQ(errno_of([&] { store.write("damaged", data); }), EIO);
  EXPECT_EQ(errno_of([&] { store.store().sync(store.status("damaged").id); }), EIO);
  store.close();

  repair(store.path());
  store.reopen();
  store.store().flush();
  EXPECT_EQ(store.read("damaged"), data);
  EXPECT_EQ(store.status("damaged").inode.data_pages, 1U);
}

}  // namespace
}  // namespace dictfs::test
