#include <gtest/gtest.h>

#include <filesystem>
#include <fstream>

#include "base/log.h"
#include "store/host/layout.h"
#include "tests/support/sample_data.h"
#include "tests/support/test_store.h"

namespace dictfs::test {
namespace {

using namespace store;

std::string refusal_of(const std::string& path) {
  try {
    const Store opened(path, small_options());
  } catch (const Error& error) {
    return error.what();
  }
  return "opened";
}

void flip_bit(const std::string& path, uint64_t offset) {
  std::fstream file(path, std::ios::in | std::ios::out | std::ios::binary);
  const auto byte = static_cast<char>(file.seekg(static_cast<long>(offset)).get() ^ 1);
  file.seekp(static_cast<long>(offset)).put(byte);
}

void clone(TestStore& store, std::string_view from, std::string_view to) {
  store.store().copy(store.status(from).id, 0, store.create(to), 0, UINT64_MAX, Times::update);
}

uint64_t settled_live_bytes(TestStore& store) {
  store.store().flush();
  return store.superblock().live_bytes;
}

RecompressResult recompress(TestStore& store, codecs::Mode mode) {
  return store.store().recompress(mode, ignore_progress, [](InodeId) {});
}

TEST(Opening, SecondWriterIsRefused) {
  TestStore store;
  EXPECT_EQ(errno_of([&] { const Store second(store.path(), small_options()); }), EBUSY);
}

TEST(Opening, SomebodysFolderIsLeftAlone) {
  const TempFolder folder;
  std::ofstream(folder.path() + "/format") << "mine";
  EXPECT_EQ(errno_of([&] { create_store(folder.path(), ""); }), ENOTEMPTY);
  EXPECT_EQ(folder_bytes(folder.path()), 4U);
}

TEST(Opening, NewerFormatAndUnknownFeatureAreRefusedByName) {
  TestStore store;
  store.close();
  std::ofstream(store.path() + "/format") << "dictfs store\nformat 3\n";
  EXPECT_NE(refusal_of(store.path()).find("format 3, which is newer"), std::string::npos);
  std::ofstream(store.path() + "/format") << "dictfs store\nformat 2\nfeature teleport\n";
  EXPECT_NE(refusal_of(store.path()).find("feature teleport"), std::string::npos);
}

TEST(Opening, FeatureThatWasAddedIsRefusedByABuildThatLacksIt) {
  TestStore store;
  store.close();
  const auto directory = open_host_directory(store.path());
  constexpr std::array<std::string_view, 2> kKnown = {"teleport", "levitate"};
  for (const char* feature : {"teleport", "levitate", "teleport"})
    add_feature(*directory, feature, kKnown);
  EXPECT_EQ(read_format(*directory, kKnown).features,
            std::vector<std::string>(kKnown.begin(), kKnown.end()));
  EXPECT_NE(refusal_of(store.path()).find("needs feature teleport"), std::string::npos);

  // Losing the lines must not pass for needing no feature.
  Bytes text = read_host_file(directory->path_of(kFormatFile));
  text.resize(as_text(text).find("feature"));
  write_host_file(directory->path_of(kFormatFile), text);
  EXPECT_NE(refusal_of(store.path()).find("is damaged"), std::string::npos);
}

TEST(Rows, FieldsFromALaterReleaseArePassedOver) {
  const Inode link{
      .mode = S_IFLNK, .link_target = "target", .born = Timestamp{-5, 6}, .flags = 0x10};
  Bytes stored = link.encode();
  ByteWriter(stored).bytes(Bytes{99, 2, 'x', 'y'});
  EXPECT_EQ(Inode::decode(stored), link);
  stored.pop_back();
  EXPECT_THROW(Inode::decode(stored), Error);
}

TEST(Opening, MissingDatabaseIsNeverMadeAnew) {
  TestStore store;
  store.close();
  std::filesystem::resize_file(store.path() + "/" + kDatabaseFile, 0);
  EXPECT_EQ(errno_of([&] { store.reopen(); }), EIO);
  std::filesystem::remove(store.path() + "/" + kDatabaseFile);
  EXPECT_EQ(errno_of([&] { store.reopen(); }), EIO);
  EXPECT_EQ(errno_of([&] { create_store(store.path(), ""); }), EEXIST);
}

TEST(Options, BadValuesSayWhatIsAllowed) {
  for (const char* option :
       {"mode=quick", "mode", "methods=", "methods=lz4+gzip", "dictionaries=none+first",
        "min_saving=101", "threads=0", "threads=2x", "cache=lots", "commit=-1", "dedup=1"}) {
    EXPECT_EQ(errno_of([&] { StoreOptions().apply(option); }), EINVAL) << option;
  }
  EXPECT_FALSE(StoreOptions().apply("allow_other"));
}

TEST(Options, GivenOnesAreLaidOverTheSavedOnes) {
  const TempFolder folder;
  create_store(folder.path(), "mode=max,dedup,min_saving=30%,allow_other");
  const Store opened(folder.path(), small_options("nodedup,cache=1g"));
  EXPECT_EQ(opened.options().mode, codecs::Mode::max);
  EXPECT_EQ(opened.options().compressor.min_saving_percent, 30U);
  EXPECT_FALSE(opened.options().dedup);
  EXPECT_EQ(opened.options().cache_bytes, 1024 * kMiB);
}

TEST(Transactions, OneThatIsNotCommittedLeavesNoTrace) {
  TestStore store;
  const InodeId id = store.write("file", samples::text(3 * kPageBytes, 1));
  const uint64_t live_bytes = settled_live_bytes(store);
  {
    Edit edit = store.store().engine().admission.edit();
    edit.allocate_inode();
    edit.set_row(Chunk::key(id, ChunkIndex{0}), std::nullopt);
    edit.erase_entry(InodeId::root, "file");
    edit.ledger().settle();
  }
  EXPECT_EQ(store.superblock().next_inode, advance(id));
  EXPECT_EQ(settled_live_bytes(store), live_bytes);
  EXPECT_EQ(store.read("file"), samples::text(3 * kPageBytes, 1));
}

TEST(Keys, StoredFormSortsAsTheNumbersDo) {
  Bytes previous;
  for (const uint64_t part : {0UL, 1UL, 255UL, 256UL, 1UL << 32, UINT64_MAX}) {
    const Key key(Table::chunks, 7, part);
    const Bytes stored = copy_of(KeyBytes(key).view());
    EXPECT_LT(previous, stored);
    EXPECT_EQ(decode_key(Table::chunks, stored), key);
    previous = stored;
  }
}

TEST(Records, OneReadFromTheWrongPlaceFailsItsChecksum) {
  Bytes stored;
  const PageRef page(RunId{5}, 3);
  Record{.page_bytes = {5}, .payload = as_bytes("hello")}.append_to(stored, 42, page);
  EXPECT_EQ(as_text(Record::parse(stored, 42, page).payload), "hello");
  EXPECT_THROW(Record::parse(stored, 42, PageRef(RunId{5}, 4)), Error);
  EXPECT_THROW(Record::parse(stored, 1U << 20, page), Error);
}

TEST(Pages, ZerosAreHolesAndNoiseCostsOnlyItsDescriptor) {
  TestStore store;
  store.write("zeros", Bytes(kMiB));
  EXPECT_EQ(settled_live_bytes(store), 0U);
  store.write("noise", samples::random(100 * kPageBytes, 1));
  EXPECT_EQ(settled_live_bytes(store), 100 * (kPageBytes + 7));
}

TEST(Pages, TheBufferStaysWithinItsBound) {
  TestStore store;
  const Bytes data = samples::text(64 * kKiB, 1);
  for (uint64_t offset = 0; offset < 4 * kMiB; offset += data.size()) {
    store.write("file", data, offset);
    ASSERT_LE(store.store().engine().buffer.page_count() * kPageBytes,
              3 * small_options().window_bytes);
  }
}

TEST(Pages, DamageWithinReachOfParityIsMendedByAReadAndByCompaction) {
  set_log_level(LogLevel::off);
  for (const bool by_read : {true, false}) {
    TestStore store;
    Bytes data = samples::random(20 * kPageBytes, 1);
    const InodeId id = store.write("file", data);
    store.reopen();
    flip_bit(store.path() + "/" + segment_file_name(SegmentId{1}), 10 * kPageBytes);
    if (by_read) {
      EXPECT_EQ(store.read("file"), data);
    } else {
      store.store().zero(id, 0, kPageBytes, Times::update);
      std::fill_n(data.begin(), kPageBytes, 0);
      store.store().compact(ignore_progress);
    }
    store.close();
    EXPECT_EQ(problems_in(store.path()), "");
    store.reopen();
    EXPECT_EQ(store.read("file"), data);
  }
}

TEST(Pages, DamageWithoutParityIsAnErrorForThatPageAlone) {
  TestStore store;
  const Bytes data = samples::random(40 * kPageBytes, 1);
  const FileId file{store.write("file", data)};
  store.store().flush();
  flip_bit(store.path() + "/" + segment_file_name(SegmentId{1}), 20 * (kPageBytes + 7) + 100);
  Bytes page(kPageBytes);
  for (size_t index = 0; index < 40; ++index) {
    const int error = errno_of([&] { store.store().read(file, index * kPageBytes, page); });
    EXPECT_EQ(error, index == 20 ? EIO : 0);
    EXPECT_TRUE(error != 0 || std::equal(page.begin(), page.end(), &data[index * kPageBytes]));
  }
}

TEST(Pages, LostPartOfTheBlockMapIsNotMistakenForAHole) {
  TestStore store;
  const InodeId id = store.write("file", samples::text(2 * kChunkBytes, 1));
  {
    store.store().flush();
    Edit edit = store.store().engine().admission.edit();
    edit.transaction().erase(Chunk::key(id, ChunkIndex{1}));
    edit.commit();
  }
  EXPECT_EQ(errno_of([&] { store.read("file"); }), EIO);
}

TEST(Pages, FileOfTheLargestSizeWorksAndOneByteMoreIsRefused) {
  TestStore store;
  const InodeId id = store.write("file", as_bytes("end"), kMaxFileBytes - 3);
  EXPECT_EQ(errno_of([&] { store.write("file", as_bytes("x"), kMaxFileBytes); }), EFBIG);
  store.reopen();
  EXPECT_EQ(store.store().find({id}, Content::data, 0, UINT64_MAX), kMaxFileBytes - kPageBytes);
  store.unlink("file");
  EXPECT_EQ(settled_live_bytes(store), 0U);
}

TEST(Pages, TruncatingInSeveralStepsKeepsTheStart) {
  TestStore store;
  for (uint64_t chunk = 0; chunk < 200; ++chunk)
    store.write("file", as_bytes("data"), chunk * kChunkBytes);
  store.reopen();
  store.fs().attributes().change(store.status("file").id, {.size = 2});
  store.reopen();
  EXPECT_EQ(as_text(store.read("file")), "da");
  EXPECT_EQ(store.row_count(Table::chunks), 1U);
}

TEST(Sharing, CloneSnapshotAndDuplicateStoreNoMoreData) {
  TestStore store(small_options("dedup"));
  const Bytes data = samples::text(kMiB + 100, 1);
  store.write("file", data);
  const uint64_t alone = settled_live_bytes(store);
  clone(store, "file", "clone");
  store.store().create_snapshot("before");
  store.write("duplicate", data);
  EXPECT_EQ(settled_live_bytes(store), alone);

  store.write("clone", as_bytes("changed"), 5000);
  store.unlink("file");
  store.store().compact(ignore_progress);
  recompress(store, codecs::Mode::standard);
  EXPECT_LT(settled_live_bytes(store), alone + kPageBytes);
  EXPECT_EQ(store.read("duplicate"), data);
  EXPECT_EQ(store.read(".snapshots/before/clone"), data);
}

TEST(Sharing, PageSharedAMillionTimesIsFreedWithItsLastHolder) {
  TestStore store;
  const Bytes page = samples::random(kPageBytes, 1);
  const InodeId id = store.write("file", page);
  for (uint64_t size = kPageBytes; size < kPageBytes << 20; size *= 2) {
    store.store().copy({id}, 0, id, size, size, Times::update);
  }
  store.reopen();
  EXPECT_EQ(MetadataReader(*store.store().engine().metadata)
                .require<store::Run>(store::Run::key(RunId{1}))
                .slots[0]
                .references,
            1U << 20);
  store.fs().attributes().change({id}, {.size = kPageBytes});
  EXPECT_EQ(store.read("file"), page);
  store.unlink("file");
  EXPECT_EQ(settled_live_bytes(store), 0U);
}

TEST(Recompress, ShrinksKeepsTimesAndDoesNothingTheSecondTime) {
  TestStore store(small_options("mode=fast"));
  const Bytes data = samples::json(kMiB, 1);
  store.write("file", data);
  const uint64_t before = settled_live_bytes(store);
  const Inode old = store.status("file").inode;
  EXPECT_EQ(recompress(store, codecs::Mode::standard).pages_tried, kMiB / kPageBytes);
  EXPECT_LT(settled_live_bytes(store), before);
  const Inode inode = store.status("file").inode;
  EXPECT_EQ(inode.stored_bytes, store.superblock().live_bytes);
  EXPECT_EQ(inode.modified, old.modified);
  EXPECT_EQ(inode.changed, old.changed);
  EXPECT_EQ(store.read("file"), data);
  EXPECT_EQ(recompress(store, codecs::Mode::standard).pages_tried, 0U);
}

TEST(Recompress, GivenModeOverrulesAllButAFileThatIsSetToOff) {
  TestStore store(small_options("mode=off"));
  for (const std::string_view mode : {"off", "fast"}) {
    store.fs().attributes().set({store.create(mode)}, fs::kModeAttribute, as_bytes(mode), 0, {});
  }
  store.write("off", samples::json(kPageBytes, 1));
  store.write("fast", samples::json(2 * kPageBytes, 2));
  store.write("unset", samples::json(4 * kPageBytes, 3));
  EXPECT_EQ(store.store().recompress({}, ignore_progress, [](InodeId) {}).pages_tried, 2U);
  EXPECT_EQ(recompress(store, codecs::Mode::standard).pages_tried, 2U + 4U);
}

TEST(Recompress, ReachesRunsThatCompactionMovesMeanwhile) {
  TestStore store(small_options("mode=fast"));
  const Bytes data = samples::json(2 * kMiB, 1);
  const InodeId id = store.write("file", data);
  store.store().flush();
  for (uint64_t offset = 0; offset < data.size(); offset += 64 * kPageBytes) {
    store.store().zero(id, offset, kPageBytes, Times::update);
  }
  const Bytes content = store.read("file");
  const auto compact = [&](const Progress&) { store.store().compact(ignore_progress); };
  store.store().recompress(codecs::Mode::standard, compact, [](InodeId) {});
  EXPECT_EQ(recompress(store, codecs::Mode::standard).pages_tried, 0U);
  EXPECT_EQ(store.read("file"), content);
}

TEST(Compaction, LeavesNoGarbage) {
  TestStore store;
  store.write("file", samples::random(kMiB, 1));
  for (uint64_t page = 0; page < 256; page += 3) {
    store.write("file", samples::random(kPageBytes, page), page * kPageBytes);
    if (page % 10 == 0) store.store().sync();
  }
  const Bytes content = store.read("file");
  store.store().compact(ignore_progress);
  EXPECT_EQ(store.store().disk_usage().segment_bytes, 256 * (kPageBytes + 7));
  EXPECT_EQ(store.read("file"), content);
  EXPECT_EQ(store.store().engine().segment_store->list(SegmentKind::data).size(),
            store.row_count(Table::segments));
}

TEST(Compaction, PassesOverASegmentThatIsMissing) {
  set_log_level(LogLevel::off);
  TestStore store;
  for (const char* name : {"lost", "kept"}) {
    store.write(name, samples::random(256 * kKiB, name[0]));
    store.store().zero(store.status(name).id.inode, 0, kPageBytes, Times::update);
    store.store().flush();
    store.store().zero(store.status(name).id.inode, kPageBytes, kPageBytes, Times::update);
  }
  const Bytes kept = store.read("kept");
  store.store().engine().directory->remove(segment_file_name(SegmentId{1}));
  store.reopen();
  store.store().compact(ignore_progress);
  EXPECT_EQ(errno_of([&] { store.read("lost"); }), EIO);
  EXPECT_EQ(store.read("kept"), kept);
}

}  // namespace
}  // namespace dictfs::test
