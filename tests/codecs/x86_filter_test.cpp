#include "codecs/x86_filter.h"

#include <gtest/gtest.h>

#include "tests/support/sample_data.h"

namespace dictfs::codecs {
namespace {

TEST(X86Filter, DistancesBecomeAddresses) {
  const Bytes code = {0xe8, 0x10, 0, 0, 0, 0x8d, 0x05, 0xf0, 0xff, 0xff, 0xff, 0xe8, 1, 2, 3, 4};
  Bytes page = code;
  apply_x86_filter(page, 2);
  EXPECT_EQ(page, (Bytes{0xe8, 0, 0x20, 0x15, 0, 0x8d, 0x05, 0, 0x1f, 0xfb, 0, 0xe8, 1, 2, 3, 4}));
  undo_x86_filter(page, 2);
  EXPECT_EQ(page, code);
}

TEST(X86Filter, IsReversibleWhenOpcodesAndOperandsOverlap) {
  const Bytes alphabet = {0xe8, 0x00, 0xff, 0x8b, 0x05, 0x8d, 0x3d, 0x89};
  for (uint64_t seed = 0; seed < 600; ++seed) {
    Bytes original = samples::random(seed, seed);
    for (uint8_t& byte : original) byte = alphabet[byte % alphabet.size()];
    Bytes page = original;
    apply_x86_filter(page, seed * 131);
    undo_x86_filter(page, seed * 131);
    ASSERT_EQ(page, original) << "seed " << seed;
  }
}

}  // namespace
}  // namespace dictfs::codecs
