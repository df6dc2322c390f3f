#include "fs/nbd/file_disk.h"

#include <gtest/gtest.h>

#include <cerrno>
#include <future>
#include <thread>

#include "tests/support/sample_data.h"
#include "tests/support/test_store.h"

namespace dictfs::fs::nbd {
namespace {

using namespace std::chrono_literals;
using test::errno_of;

class NbdFileDisk : public testing::Test {
 protected:
  int errno_of_opening(std::string_view path, const FileDisk::Settings& settings = {}) {
    return errno_of([&] { const FileDisk disk(store.fs(), path, settings); });
  }

  test::TestStore store;
};

TEST_F(NbdFileDisk, MakesAndGrowsItsFileButNeverShrinksIt) {
  EXPECT_EQ(FileDisk(store.fs(), "disk", {kMiB}).size_bytes(), kMiB);
  EXPECT_EQ(FileDisk(store.fs(), "disk", {2 * kMiB}).size_bytes(), 2 * kMiB);
  EXPECT_EQ(FileDisk(store.fs(), "disk", {1}).size_bytes(), 2 * kMiB);
  EXPECT_EQ(FileDisk(store.fs(), "disk", {4 * kMiB, true}).size_bytes(), 2 * kMiB);
  EXPECT_EQ(store.status("disk").inode.size, 2 * kMiB);
  EXPECT_EQ(store.status("disk").inode.mode, S_IFREG | 0600);
}

TEST_F(NbdFileDisk, RefusesWhatCannotBeADisk) {
  store.create("folder", S_IFDIR | 0755);
  store.write("folder/file", Bytes(1, 1));
  store.store().create_snapshot("old");
  EXPECT_EQ(errno_of_opening("folder", {kMiB}), EINVAL);
  EXPECT_EQ(errno_of_opening("missing"), ENOENT);
  EXPECT_EQ(errno_of_opening("missing", {kMiB, true}), ENOENT);
  EXPECT_EQ(errno_of_opening("missing/file", {kMiB}), ENOENT);
  EXPECT_EQ(errno_of_opening(".snapshots/old/folder/file"), EROFS);
  EXPECT_EQ(errno_of_opening(".snapshots/old/folder/file", {.read_only = true}), 0);
}

TEST_F(NbdFileDisk, KeepsTheFileToItself) {
  const FileId file{store.create("disk")};
  {
    const FileDisk disk(store.fs(), "disk", {});
    EXPECT_EQ(errno_of([&] { store.fs().holds().open(file, false); }), EBUSY);
  }
  store.fs().holds().open(file, false);
  EXPECT_EQ(errno_of_opening("disk", {kMiB}), EBUSY);
  EXPECT_EQ(store.status("disk").inode.size, 0);
}

TEST_F(NbdFileDisk, NeitherItNorAWriterOverlapsWithAReplacementOfTheTree) {
  const FileId other{store.create("other")};
  {
    const FileDisk disk(store.fs(), "disk", {kMiB});
    EXPECT_FALSE(store.fs().try_to_pause_requests());
  }
  ASSERT_TRUE(store.fs().try_to_pause_requests());
  auto exporting = std::async(std::launch::async, [&] { return errno_of_opening("disk"); });
  // As a request does that has got past await_tree() just before the pause.
  auto opening = std::async(std::launch::async, [&] { store.fs().holds().open(other, true); });
  EXPECT_EQ(exporting.wait_for(100ms), std::future_status::timeout);
  EXPECT_EQ(opening.wait_for(0ms), std::future_status::timeout);
  store.fs().resume_requests();
  EXPECT_EQ(exporting.get(), 0);
  opening.get();
  EXPECT_FALSE(store.fs().try_to_pause_requests());
}

TEST_F(NbdFileDisk, ExtentsFollowWritesAndTrims) {
  FileDisk disk(store.fs(), "disk", {10 * kPageBytes + 1});
  disk.write(kPageBytes, samples::text(4 * kPageBytes, 1));
  disk.zero(2 * kPageBytes - 1, kPageBytes + 2);
  const std::vector<DiskExtent> expected = {{kPageBytes - 1, true},
                                            {kPageBytes, false},
                                            {kPageBytes, true},
                                            {2 * kPageBytes, false},
                                            {5 * kPageBytes + 1, true}};
  EXPECT_EQ(disk.extents(1, 10 * kPageBytes, 9), expected);
  disk.flush();
  EXPECT_EQ(disk.extents(1, 10 * kPageBytes, 9), expected);
  EXPECT_EQ(disk.extents(kPageBytes, 9 * kPageBytes, 1), std::vector{expected[1]});
}

TEST_F(NbdFileDisk, AFlushKeepsTheLastWriteAndItsTimeThroughACrash) {
  const Bytes data = samples::text(3 * kPageBytes, 1);
  store::Timestamp first_write;
  {
    FileDisk disk(store.fs(), "disk", {data.size()});
    disk.write(0, Bytes(1, 1));
    first_write = store.status("disk").inode.modified;
    std::this_thread::sleep_for(20ms);
    disk.write(0, data);
    disk.flush();
  }
  store.kill();
  store.open(test::small_options());
  EXPECT_EQ(store.read("disk"), data);
  EXPECT_NE(store.status("disk").inode.modified, first_write);
}

}  // namespace
}  // namespace dictfs::fs::nbd
