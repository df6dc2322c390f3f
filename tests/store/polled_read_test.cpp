#include "store/host/polled_read.h"

#include <fcntl.h>
#include <gtest/gtest.h>

#include "base/descriptor.h"
#include "store/host/directory.h"
#include "tests/support/sample_data.h"
#include "tests/support/test_store.h"

namespace dictfs::store {
namespace {

TEST(ScatteredRead, IsWholeWhicheverOfItsPagesAreCached) {
  const test::TempFolder folder;
  const auto directory = open_host_directory(folder.path());
  const Bytes data = samples::json(3 * kPageBytes, 1);
  const auto written = directory->open("file", OpenMode::write);
  written->write(0, data);
  written->sync();
  const auto file = directory->open("file", OpenMode::read_scattered);
  const Descriptor handle(open(directory->path_of("file").c_str(), O_RDONLY | O_CLOEXEC));
  for (unsigned evicted = 0; evicted < 8; ++evicted) {
    for (unsigned page = 0; page < 3; ++page) {
      if ((evicted >> page & 1) == 0) continue;
      ASSERT_EQ(posix_fadvise(handle.get(), page * kPageBytes, kPageBytes, POSIX_FADV_DONTNEED), 0);
    }
    Bytes read(data.size());
    read.resize(file->read(100, read));
    EXPECT_EQ(read, Bytes(data.begin() + 100, data.end())) << evicted;
  }
}

TEST(ScatteredRead, PollingLeavesErrorsToTheOrdinaryRead) {
  Bytes read(kPageBytes);
  EXPECT_EQ(read_polling(-1, 0, read), 0);
}

}  // namespace
}  // namespace dictfs::store
