#include "store/segments/seal.h"

#include <gtest/gtest.h>

#include <random>

#include "base/serial.h"
#include "store/common/checksum.h"
#include "tests/support/sample_data.h"
#include "tests/support/test_store.h"

namespace dictfs::test {
namespace {

using namespace store;
using State = SegmentImage::State;

constexpr uint64_t kStoreId = 42;
constexpr SegmentName kName{SegmentId{3}};

class Seal : public testing::TestWithParam<uint64_t> {
 protected:
  Seal() {
    file_->write(0, samples::random(GetParam(), 1));
    seal_segment(*file_, kStoreId, kName, GetParam());
    original_ = read_host_file(directory_->path_of(to_string(kName)));
  }

  void spoil(uint64_t offset, uint64_t length) {
    file_->write(offset, samples::random(std::min(length, original_.size() - offset), offset + 2));
  }
  void expect_mended() {
    const auto image = examine_segment(*segments_, kStoreId, kName);
    ASSERT_TRUE(image && image->state == State::mended);
    restore_segment(*segments_, kName, *image);
    ASSERT_TRUE(as_text(read_host_file(directory_->path_of(to_string(kName)))) ==
                as_text(original_));
  }

  TempFolder folder_;
  std::unique_ptr<Directory> directory_ = open_host_directory(folder_.path());
  Reserve reserve_{*directory_, 0};
  std::unique_ptr<SegmentStore> segments_ = open_segment_folder(*directory_, reserve_);
  std::unique_ptr<File> file_ = segments_->open(kName);
  Bytes original_;
};

TEST_P(Seal, IsRecognisedOnlyUnderItsOwnName) {
  EXPECT_EQ(original_.size(), sealed_bytes(GetParam()));
  EXPECT_TRUE(is_sealed(*segments_, kStoreId, kName, GetParam()));
  EXPECT_EQ(examine_segment(*segments_, kStoreId, kName).value().state, State::sound);
  EXPECT_FALSE(examine_segment(*segments_, kStoreId + 8, kName));
}

TEST_P(Seal, OutlastsAnyStretchOf64KiB) {
  std::mt19937_64 random(GetParam());
  for (int trial = 0; trial < 12 && !HasFailure(); ++trial) {
    // Mostly about the trailer, where the parts are small.
    const uint64_t from =
        trial % 4 == 0 ? 0 : GetParam() - std::min<uint64_t>(GetParam(), 64 * kKiB);
    const uint64_t offset = trial == 0 ? 0 : from + random() % (original_.size() - from - 16);
    SCOPED_TRACE(offset);
    spoil(offset, 64 * kKiB);
    expect_mended();
  }
}

TEST_P(Seal, OutlastsThreeScatteredBlocks) {
  std::mt19937_64 random(GetParam());
  for (int trial = 0; trial < 4 && !HasFailure(); ++trial) {
    for (int block = 0; block < 3; ++block)
      spoil(random() % (original_.size() / kPageBytes) * kPageBytes, kPageBytes);
    expect_mended();
  }
}

TEST_P(Seal, OutlastsTheLossOfItsEnd) {
  file_->truncate(original_.size() - 64 * kKiB);
  expect_mended();
}

TEST_P(Seal, KnowsWhenTooMuchIsLost) {
  spoil(0, original_.size() - kPageBytes);
  EXPECT_EQ(examine_segment(*segments_, kStoreId, kName).value().state, State::beyond_repair);
}

TEST_P(Seal, TakesNoFooterWhoseShardIsLargerThanTheSegment) {
  seal_segment(*file_, kStoreId, kName, GetParam(), 0);
  const uint64_t offset = file_->size_bytes() - kPageBytes;
  Bytes block(kPageBytes);
  file_->read(offset, block);
  const MutableBytes footer(block);
  for (const uint64_t shard_bytes : {offset, offset + kPageBytes, 4000 * kMiB}) {
    put_fixed(footer.subspan(16, 4), shard_bytes);
    put_fixed(footer.last(8),
              hash_bytes(footer.first(kPageBytes - 8), kStoreId ^ (2 * number(kName.id))));
    file_->write(offset, footer);
    EXPECT_EQ(examine_segment(*segments_, kStoreId, kName).has_value(), shard_bytes == offset);
  }
}

INSTANTIATE_TEST_SUITE_P(Bytes, Seal, testing::Values(1, 70'000, 975'000, 2'500'001, 8'200'000));

TEST(SealSize, IsUnderOneAndAHalfPercentOfAFullSegment) {
  for (uint64_t bytes = 15 * kMiB; bytes <= 16 * kMiB; bytes += 12345) {
    ASSERT_LT(sealed_bytes(bytes) - bytes, bytes * 15 / 1000) << bytes;
  }
}

TEST(SealedSegments, AllAreSealedByACleanCloseAndNeverChangeAfterwards) {
  TestStore store;
  store.write("kept", samples::random(500 * kKiB, 1));
  store.close();
  const auto before = read_host_folder(store.path());
  const auto directory = open_host_directory(store.path());
  Reserve reserve(*directory, 0);
  const auto segments = open_segment_folder(*directory, reserve);
  for (const SegmentKind kind : {SegmentKind::data, SegmentKind::metadata}) {
    ASSERT_FALSE(segments->list(kind).empty());
    for (const SegmentId id : segments->list(kind)) {
      const uint64_t store_id = read_segment_header(*segments, {id, kind}).value().store_id;
      EXPECT_EQ(examine_segment(*segments, store_id, {id, kind}).value().state, State::sound);
    }
  }

  store.reopen();
  store.write("more", samples::random(100 * kKiB, 2));
  store.write("kept", as_bytes("changed"));
  store.close();
  size_t survivors = 0;
  for (const auto& [name, content] : read_host_folder(store.path())) {
    if (!before.contains(name) || !(name.ends_with(".seg") || name.ends_with(".meta"))) continue;
    EXPECT_TRUE(content == before.at(name)) << name;
    ++survivors;
  }
  EXPECT_GT(survivors, 0U);
}

TEST(SealedSegments, ManyShortMountsLeaveFew) {
  TestStore store;
  for (int mount = 0; mount < 30; ++mount) {
    store.write(std::to_string(mount), samples::text(500, mount));
    store.reopen();
  }
  store.close();
  EXPECT_LT(read_host_folder(store.path()).size(), 10U);
}

}  // namespace
}  // namespace dictfs::test
