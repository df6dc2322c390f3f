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
  for (int step = 0; step < 300; ++step) {
    workload.step();
    if (step % 5 == 0) {
      ASSERT_TRUE(picture_of(store) == workload.expected()) << "step " << step;
    }
  }
  expect_all_space_returns(store);
}

INSTANTIATE_TEST_SUITE_P(Seed, Model, testing::Range<uint64_t>(0, 6));

}  // namespace
}  // namespace dictfs::test
