#include "fs/fuse/refused_writes.h"

#include <gtest/gtest.h>

#include <cerrno>

#include "tests/support/test_store.h"

namespace dictfs::fs::fuse {
namespace {

class RefusedWritesTest : public testing::Test {
 protected:
  test::TestStore store;
  RefusedWrites refused{store.fs().holds()};
  FileId file{store.create("file")};
};

TEST_F(RefusedWritesTest, AQuotaIsReportedAsAFullDisk) {
  EXPECT_EQ(refused.note(file.inode, 1, EDQUOT), ENOSPC);
  EXPECT_EQ(refused.before_write(file, true), ENOSPC);
  EXPECT_EQ(refused.standing_error(file), ENOSPC);
  EXPECT_EQ(refused.before_write(file, true), 0);
  EXPECT_EQ(refused.standing_error(file), 0);
  EXPECT_EQ(refused.note(file.inode, 1, EFBIG), EFBIG);
}

TEST_F(RefusedWritesTest, AnInodeIsSupersededOnlyAfterItsLastWriterAndUntilANewEntry) {
  store.fs().holds().open(file, true);
  refused.note(file.inode, 100, ENOSPC);
  EXPECT_FALSE(refused.settle(file.inode, 99));
  store.fs().holds().close(file, true);
  const uint8_t before = refused.standing(file).generation;
  EXPECT_TRUE(refused.settle(file.inode, 99));
  refused.end_outdated(file.inode, false);
  refused.note_entry(file, before);
  EXPECT_TRUE(refused.is_outdated(file));
  refused.note_entry(file, refused.standing(file).generation);
  EXPECT_FALSE(refused.is_outdated(file));
}

TEST_F(RefusedWritesTest, AnInodeStaysIfTheSizesAgreeAgain) {
  refused.note(file.inode, 100, ENOSPC);
  EXPECT_FALSE(refused.settle(file.inode, 100));
  refused.note(file.inode, 200, ENOSPC);
  refused.note_resize(file.inode);
  EXPECT_FALSE(refused.settle(file.inode, 0));
}

}  // namespace
}  // namespace dictfs::fs::fuse
