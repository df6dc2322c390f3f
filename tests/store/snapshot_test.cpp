#include <gtest/gtest.h>

#include "tests/support/sample_data.h"
#include "tests/support/test_store.h"

namespace dictfs::test {
namespace {

using namespace store;

TEST(Snapshots, MakingOneAddsOneRowHoweverManyFiles) {
  TestStore store;
  for (int i = 0; i < 100; ++i) store.write(std::to_string(i), as_bytes("content"));
  store.store().create_snapshot("all");
  store.write("younger", as_bytes("content"));
  store.unlink("younger");
  EXPECT_EQ(store.row_count(Table::history), 1U) << "the root's times";
}

TEST(Snapshots, BadNamesAreRefused) {
  TestStore store;
  Snapshots& snapshots = store.store().engine().snapshots;
  snapshots.create("taken");
  EXPECT_EQ(errno_of([&] { snapshots.create("taken"); }), EEXIST);
  for (const char* name : {"", "a/b", ".", ".."})
    EXPECT_EQ(errno_of([&] { snapshots.create(name); }), EINVAL);
  EXPECT_EQ(errno_of([&] { snapshots.remove("other"); }), ENOENT);
}

TEST(Snapshots, RestoreThatWasCutOffIsFinishedByTheNextOpen) {
  TestStore store;
  store.write("file", as_bytes("old"));
  const SnapshotId id = store.store().create_snapshot("old");
  store.write("file", as_bytes("new"));
  {
    store.store().flush();
    Edit edit = store.store().engine().admission.edit();
    edit.transaction().change_superblock().restoring = id;
    edit.commit();
  }
  EXPECT_EQ(errno_of([&] { store.store().create_snapshot("mixed"); }), EBUSY);
  store.close();
  for (const auto access : {OpenOptions::Access::read_only, OpenOptions::Access::read_write}) {
    store.open({.access = access});
    EXPECT_EQ(as_text(store.read("file")), "old");
  }
}

TEST(Snapshots, ErasingWhileANewerOneIsBeingRemovedLeavesAnOlderOneAsItWas) {
  TestStore store;
  const InodeId id = store.create("file");
  store.fs().attributes().change({id}, {.size = 4});
  const SnapshotId older = store.store().create_snapshot("older");
  store.write("file", as_bytes("late"));
  const SnapshotId newer = store.store().create_snapshot("newer");
  store.write("file", as_bytes("last"));
  {
    // A removal, up to its sweep.
    store.store().flush();
    Edit edit = store.store().engine().admission.edit();
    edit.transaction().erase(SnapshotInfo::key(newer));
    edit.transaction().change_superblock().latest_snapshot = older;
    edit.transaction().change_superblock().sweep_pending = true;
    edit.commit();
  }
  store.unlink("file");
  store.store().engine().snapshots.sweep(ignore_progress);
  EXPECT_EQ(store.read(".snapshots/older/file"), Bytes(4));
}

TEST(Snapshots, EachHasAUuidOfItsOwnThatLasts) {
  TestStore store;
  const SnapshotId first = store.store().create_snapshot("first");
  const SnapshotId second = store.store().create_snapshot("second");
  const Uuid uuid = store.store().snapshots().at(first).uuid;
  store.reopen();
  EXPECT_EQ(store.store().snapshots().at(first).uuid, uuid);
  EXPECT_NE(store.store().snapshots().at(second).uuid, uuid);
  EXPECT_EQ(to_string(uuid).size(), 36U);
}

TEST(Snapshots, DeletingOneTouchesOnlyItsOwnHistory) {
  TestStore store;
  for (int i = 0; i < 2000; ++i) store.create(std::to_string(i));
  store.store().create_snapshot("much changed");
  for (int i = 0; i < 2000; ++i) store.unlink(std::to_string(i));
  store.store().create_snapshot("little changed");
  store.create("one more");
  const Metadata& metadata = *store.store().engine().metadata;
  const uint64_t edits_before = metadata.change_count();
  store.store().delete_snapshot("little changed");
  EXPECT_LT(metadata.change_count() - edits_before, 10U);
  EXPECT_EQ(store.status(".snapshots/much changed").inode.size, 2000U);
  EXPECT_EQ(to_string(store.store().check()), "");
}

TEST(Snapshots, OneThatWasNotFinishedIsGivenUp) {
  TestStore store;
  store.write("file", as_bytes("old"));
  store.store().create_snapshot("old");
  store.write("file", as_bytes("mid"));
  const SnapshotId cut_off = store.store().create_snapshot("cut off");
  store.write("file", as_bytes("new"));
  store.store().flush();
  {
    Transaction rows(*store.store().engine().metadata);
    rows.erase(SnapshotInfo::key(cut_off));
    rows.change_superblock().snapshot_unfinished = true;
    rows.commit();
  }
  store.store().sync();
  store.kill();
  EXPECT_EQ(problems_in(store.path()), "");
  store.reopen();
  store.store().compact(ignore_progress);
  EXPECT_EQ(as_text(store.read(".snapshots/old/file")), "old");
  EXPECT_EQ(store.row_count(Table::runs), 2U);
  EXPECT_EQ(to_string(store.store().check()), "");
}

}  // namespace
}  // namespace dictfs::test
