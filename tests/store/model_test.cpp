#include <gtest/gtest.h>

#include <atomic>
#include "tests/store/workload.h"

namespace dictfs::test {
namespace {

class Model : public testing::TestWithParam<uint64_t> {};

TEST_P(Model, RandomWorkMatchesTheModelAndAllSpaceReturns) {
  store::OpenOptions options = Workload::options_for(GetParam());
  options.threads = GetParam() >= 4;
  TestStore store(options);
  Workload workload(store, GetParam());
  bool had_dead_bases = false;
  for (int step = 0; step < 300; ++step) {
    workload.step();
    had_dead_bases = had_dead_bases || store.superblock().dead_base_bytes > 0;
    if (step % 5 == 0) {
      ASSERT_TRUE(picture_of(store) == workload.expected()) << "step " << step;
    }
  }
  EXPECT_EQ(had_dead_bases, options.options.find("dictionaries=first") == std::string::npos);
  expect_all_space_returns(store);
}

INSTANTIATE_TEST_SUITE_P(Seed, Model, testing::Range<uint64_t>(0, 6));

}  // namespace
}  // namespace dictfs::test
