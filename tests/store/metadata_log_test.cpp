// The metadata log is the truth, and the database an index to it.
#include <gtest/gtest.h>

#include <filesystem>

#include "base/log.h"
#include "store/host/layout.h"
#include "tests/store/workload.h"
#include "tests/support/sample_data.h"

namespace dictfs::test {
namespace {

using namespace store;

std::string database_of(const TestStore& store) {
  return store.path() + "/" + kDatabaseFile;
}

std::string refusal_to_open(TestStore& store) {
  try {
    store.open(small_options());
  } catch (const Error& error) {
    return error.what();
  }
  return "opened";
}

uint64_t log_bytes(const TestStore& store) {
  uint64_t bytes = 0;
  for (const auto& file : std::filesystem::directory_iterator(store.path()))
    bytes += file.path().extension() == ".meta" ? file.file_size() : 0;
  return bytes;
}

TEST(MetadataLog, MissingDatabaseIsRebuiltWithNothingLost) {
  set_log_level(LogLevel::off);
  for (uint64_t seed = 0; seed < 4; ++seed) {
    SCOPED_TRACE(seed);
    TestStore store(Workload::options_for(seed));
    Workload workload(store, seed);
    for (int step = 0; step < 80; ++step) workload.step();
    store.store().sync();
    seed % 2 == 0 ? store.kill() : store.close();
    std::filesystem::remove(database_of(store));
    if (seed == 3) std::filesystem::remove(store.path() + "/" + kFormatFile);
    EXPECT_NE(refusal_to_open(store).find("is missing"), std::string::npos);
    const CheckReport report = repair(store.path());
    EXPECT_FALSE(report.has_loss()) << to_string(report);
    EXPECT_EQ(problems_in(store.path()), "");
    store.reopen();
    EXPECT_TRUE(picture_of(store) == workload.expected());
  }
}

TEST(MetadataLog, DatabaseThatIsBehindCatchesUpByItself) {
  TestStore store;
  store.write("first", as_bytes("1"));
  store.store().flush();
  const Bytes old = read_host_file(database_of(store));
  for (int i = 0; i < 5; ++i) {
    store.write("later", samples::random(100 * kKiB, i));
    store.store().flush();
  }
  store.kill();
  write_host_file(database_of(store), old);
  EXPECT_EQ(problems_in(store.path()), "");
  store.reopen();
  store.reopen();
  EXPECT_EQ(store.read("later"), samples::random(100 * kKiB, 4));
}

TEST(MetadataLog, DatabaseFromBeforeTheCheckpointIsRefusedAndRebuilt) {
  TestStore store;
  store.close();
  const Bytes old = read_host_file(database_of(store));
  store.reopen();
  store.write("later", as_bytes("kept"));
  store.store().compact(ignore_progress);
  store.close();
  write_host_file(database_of(store), old);
  const auto files = read_host_folder(store.path());
  EXPECT_NE(
      refusal_to_open(store).find("older than the metadata log; run \"dictfs fsck --repair\""),
      std::string::npos);
  EXPECT_TRUE(read_host_folder(store.path()) == files);
  EXPECT_FALSE(repair(store.path()).has_loss());
  store.reopen();
  EXPECT_EQ(as_text(store.read("later")), "kept");
}

// When its write of a meta page fails, LMDB writes the page's old number and length back, and
// leaves the rest as the failed commit had it.
TEST(MetadataLog, FailedWriteOfAMetaPageIsAsACrash) {
  constexpr size_t kLastPageOffset = 136;
  constexpr size_t kLastPageAndNumberBytes = 16;
  TestStore store;
  store.write("first", as_bytes("1"));
  store.store().flush();
  const Bytes before = read_host_file(database_of(store));
  store.write("second", as_bytes("2"));
  store.store().flush();
  store.kill();
  Bytes after = read_host_file(database_of(store));
  for (const size_t page : {0, 1}) {
    const size_t at = page * kPageBytes + kLastPageOffset;
    std::copy_n(&before[at], kLastPageAndNumberBytes, &after[at]);
  }
  write_host_file(database_of(store), after);
  EXPECT_EQ(problems_in(store.path()), "");
  store.reopen();
  store.reopen();
  EXPECT_EQ(as_text(store.read("second")), "2");
}

TEST(MetadataLog, MissingLogIsWrittenAnewFromTheDatabase) {
  set_log_level(LogLevel::off);
  TestStore store;
  store.write("file", as_bytes("kept"));
  store.close();
  remove_metadata_log(store.path());
  EXPECT_NE(problems_in(store.path()).find("metadata log"), std::string::npos);
  store.reopen();
  EXPECT_EQ(as_text(store.read("file")), "kept");
  store.close();
  EXPECT_EQ(problems_in(store.path()), "");
}

TEST(MetadataLog, StaysBoundedUnderADaysWorthOfSmallCommits) {
  constexpr int kCommitsInADay = 24 * 3600 / 5;
  TestStore store;
  Engine& engine = store.store().engine();
  uint64_t peak = 0;
  for (int commit = 0; commit < kCommitsInADay; ++commit) {
    store.fs().attributes().change(fs::kRoot, {.modified = Timestamp{commit}});
    engine.committer.commit();
    if (commit % 100 != 0) continue;
    engine.maintenance.tidy_if_due();
    peak = std::max(peak, log_bytes(store));
  }
  EXPECT_LT(peak, kMiB);
}

// Without threads: the work happens in the pauses of a copy.
TEST(MetadataLog, CommitsGoOnBetweenTheStepsOfACheckpointAndARewrite) {
  TestStore store;
  const Bytes value = samples::random(1000, 1);
  const auto set = [&](int file, const std::string& name) {
    store.fs().attributes().set(store.status(std::to_string(file)).id, name, value, 0, {});
  };
  constexpr int kFiles = 2500;
  for (int file = 0; file < kFiles; ++file) {
    store.create(std::to_string(file));
    set(file, "user.first");
  }
  store.store().flush();
  int pauses = 0;
  const ProgressCallback work = [&](const Progress&) {
    ++pauses;
    store.unlink(std::to_string(pauses));
    set(0, fmt::format("user.{}", pauses));
    set(kFiles - 1, fmt::format("user.{}", pauses));
    store.store().flush();
  };
  store.store().engine().committer.checkpoint(work);
  const int pauses_in_checkpoint = pauses;
  store.store().engine().committer.rewrite_database(work);
  EXPECT_GE(pauses_in_checkpoint, 2);
  EXPECT_GE(pauses - pauses_in_checkpoint, 2);
  store.kill();

  // First the rewritten database, and then what the log makes of it.
  for (const bool rebuilt : {false, true}) {
    if (rebuilt) {
      open_host_directory(store.path())->remove(kDatabaseFile);
      repair(store.path());
    }
    EXPECT_EQ(problems_in(store.path()), "");
    store.open(read_only_options());
    EXPECT_EQ(store.row_count(Table::attributes), static_cast<size_t>(kFiles + pauses));
    store.kill();
  }
}

TEST(MetadataLog, CompactLeavesNoTraceOfADeletedNameOrOfJournaledData) {
  const std::string secret = "q7Zk2Xw9Lp4Vb8Nm";
  TestStore store;
  store.write(secret, as_bytes(secret));
  store.store().sync();
  store.store().flush();
  store.unlink(secret);
  store.store().flush();
  const auto holders = [&] {
    std::string names;
    for (const auto& [name, content] : read_host_folder(store.path())) {
      if (as_text(content).find(secret) != std::string_view::npos) names += name + " ";
    }
    // The log is compressed.
    Engine& engine = store.store().engine();
    for (const SegmentId id : engine.segment_store->list(SegmentKind::metadata)) {
      LogReader reader(*engine.segment_store, engine.format.store_id, {id, 0}, std::nullopt,
                       LogReader::Damage::stop);
      while (const auto frame = reader.next())
        names += as_text(frame->content).find(secret) != std::string_view::npos ? "log " : "";
    }
    return names;
  };
  EXPECT_NE(holders().find("log"), std::string::npos);
  EXPECT_NE(holders().find(kJournalFile), std::string::npos);
  store.store().compact(ignore_progress);
  EXPECT_EQ(holders(), "");
}

}  // namespace
}  // namespace dictfs::test
