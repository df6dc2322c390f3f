// Chosen kinds of harm to the store's files, each with the outcome that it must have.
#include <gtest/gtest.h>

#include <filesystem>

#include "store/check/offline_store.h"
#include "store/host/layout.h"
#include "tests/store/check/victim.h"
#include "tests/support/sample_data.h"

namespace dictfs::test {
namespace {

using namespace store;
using Type = check::Page::Type;

void expect_recovery_without_loss(Victim& victim) {
  const CheckReport found = expect_sound_recovery(victim);
  EXPECT_FALSE(found.is_clean());
  EXPECT_FALSE(found.has_loss()) << to_string(found);
}

// With the metadata log gone too, the rows have to come out of the damaged database.
void expect_salvage_without_loss(Victim& victim) {
  remove_metadata_log(victim.path());
  expect_recovery_without_loss(victim);
}

TEST(Salvage, RowsUnderWipedBranchesAreAllFound) {
  Victim victim(Ending::killed);
  for (const uint64_t page : victim.pages(Type::branch)) victim.wipe_page(page);
  expect_salvage_without_loss(victim);
}

TEST(Salvage, LastCommitIsFoundWithoutEitherMetaPage) {
  for (const std::vector<uint64_t>& pages : {std::vector<uint64_t>{0}, {1}, {0, 1}}) {
    Victim victim(Ending::killed);
    for (const uint64_t page : pages) victim.wipe_page(page);
    expect_salvage_without_loss(victim);
  }
}

TEST(Salvage, OlderMetaPageCannotPassForTheNewer) {
  for (const size_t page : {0, 1}) {
    Victim victim(Ending::killed);
    victim.change(kDatabaseFile, [&](Bytes& all) { all.at(page * kPageBytes + 144) ^= 2; });
    expect_salvage_without_loss(victim);
  }
}

TEST(Salvage, EmptyFirstCommitOfAPackedDatabaseIsNotTaken) {
  for (const uint64_t page : {0, 1}) {
    Victim victim(Ending::compacted);
    victim.wipe_page(page);
    expect_salvage_without_loss(victim);
  }
}

TEST(Salvage, FlippedBitInARowIsPutRight) {
  Victim victim;
  const uint64_t page = victim.pages(Type::leaf, Table::inodes).at(1);
  victim.change(kDatabaseFile, [&](Bytes& all) { all.at((page + 1) * kPageBytes - 12) ^= 4; });
  expect_salvage_without_loss(victim);
}

TEST(Salvage, FilesOutliveEveryCopyOfTheSuperblock) {
  Victim victim(Ending::compacted);
  victim.wipe_page(victim.pages(Type::leaf, Table::settings).at(0));
  remove_metadata_log(victim.path());
  EXPECT_TRUE(repair(victim.path()).has_loss());
  EXPECT_TRUE(std::filesystem::exists(victim.file(kDamagedDatabaseFile)));
  expect_intact_but_for({}, victim);
}

TEST(Damage, DictionaryIsReadFromTheLogAndMendedFromIt) {
  Victim victim(Ending::compacted);
  victim.open(read_only_options());
  Bytes body;
  scan_in_steps(*victim.store().engine().metadata, KeyRange::prefix(Table::dictionary_bodies, 0),
                [&](auto&, const Row& row) {
                  if (row.value.size() > body.size()) body = copy_of(row.value);
                });
  victim.kill();
  victim.change(kDatabaseFile,
                [&](Bytes& all) { all.at(as_text(all).find(as_text(body)) + 99) ^= 1; });
  EXPECT_FALSE(expect_right_or_an_error(victim));
  expect_recovery_without_loss(victim);
}

TEST(Damage, ParityMendsSegmentsOfBothKinds) {
  for (const char* suffix : {".seg", ".meta"}) {
    Victim victim;
    for (const auto& [name, content] : read_host_folder(victim.path())) {
      if (name.ends_with(suffix))
        victim.change(name, [](Bytes& all) { std::fill_n(all.begin(), 64 * kKiB, 0); });
    }
    std::filesystem::remove(victim.file(kDatabaseFile));
    expect_recovery_without_loss(victim);
  }
}

TEST(Damage, MissingJournalIsReported) {
  Victim victim(Ending::killed);
  std::filesystem::remove(victim.file(kJournalFile));
  EXPECT_NE(to_string(repair(victim.path())).find("the journal is missing"), std::string::npos);
  EXPECT_EQ(to_string(check_offline(victim.path())), "");
}

TEST(Damage, WithoutUsableMetadataRepairChangesNothing) {
  const TestStore other;
  const std::string foreign = other.path() + "/" + kDatabaseFile;
  for (const Bytes& database : {Bytes(), samples::random(64 * kKiB, 1), read_host_file(foreign)}) {
    const Victim victim;
    write_host_file(victim.file(kDatabaseFile), database);
    remove_metadata_log(victim.path());
    const auto files = read_host_folder(victim.path());
    EXPECT_EQ(errno_of([&] { repair(victim.path()); }), EIO);
    EXPECT_TRUE(read_host_folder(victim.path()) == files);
  }
}

TEST(Damage, FlippedVersionIsMendedUnlessItReadsAsANewerOne) {
  for (unsigned bit = 0; bit < 8; ++bit) {
    const auto digit = static_cast<char>('2' ^ 1U << bit);
    SCOPED_TRACE(bit);
    Victim victim;
    victim.change(kFormatFile, [&](Bytes& all) { all.at(version_offset(all)) = digit; });
    if (digit < '3' || digit > '9') {
      EXPECT_FALSE(repair(victim.path()).has_loss());
      EXPECT_NO_THROW(victim.open(read_only_options()));
      continue;
    }
    const auto files = read_host_folder(victim.path());
    try {
      repair(victim.path());
      ADD_FAILURE() << "it was not refused";
    } catch (const Error& error) {
      EXPECT_TRUE(std::string_view(error.what()).ends_with("back to 2")) << error.what();
    }
    EXPECT_TRUE(read_host_folder(victim.path()) == files);
  }
}

TEST(Repair, LeavesThePagesOfANewerMethodAlone) {
  TestStore store;
  const Bytes page = samples::random(kPageBytes, 1);
  store.write("file", page);
  Bytes record;
  Record{.method = codecs::MethodId{200}, .payload = page}.append_to(
      record, store.superblock().store_id, PageRef(RunId{1}, 0));
  store.close();
  record.insert(record.begin(), kSegmentHeaderBytes, 0);
  write_host_file(store.path() + "/" + segment_file_name(SegmentId{1}), record);
  std::filesystem::remove(store.path() + "/" + kFormatFile);
  const auto files = read_host_folder(store.path());
  EXPECT_EQ(errno_of([&] { repair(store.path()); }), ENOTSUP);
  EXPECT_TRUE(read_host_folder(store.path()) == files);
}

TEST(Repair, CanBeInterruptedAtAnyStep) {
  Victim victim(Ending::killed);
  victim.wipe_page(victim.pages(Type::branch).at(0));
  const auto files = read_host_folder(victim.path());
  for (int allowed = 0;; allowed += 1 + allowed / 8) {
    int steps = 0;
    const ProgressCallback stop = [&](const Progress&) {
      if (steps++ == allowed) throw Error::refused(ECANCELED);
    };
    const int code = errno_of([&] {
      OfflineStore store(victim.path(), OfflineStore::Access::repair, stop);
      store.inspect();
      store.write_back();
    });
    if (code != ECANCELED) break;
    ASSERT_TRUE(read_host_folder(victim.path()) == files) << "after " << allowed << " steps";
  }
  expect_intact_but_for({}, victim);
}

}  // namespace
}  // namespace dictfs::test
