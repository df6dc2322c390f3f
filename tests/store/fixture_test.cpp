// tests/fixtures/format-1 is a store as the first release wrote it. Every later one must read all
// of it, so neither it nor what is expected here may ever change.
#include <fmt/core.h>
#include <gtest/gtest.h>

#include <cstdlib>
#include <filesystem>
#include <set>

#include "base/log.h"
#include "store/host/layout.h"
#include "tests/store/simulated_disk.h"
#include "tests/store/workload.h"
#include "tests/support/sample_data.h"

namespace dictfs::test {
namespace {

using store::Table;

constexpr std::array<std::string_view, 12> kMethods = {"raw", "fill",     "lz4",     "zstd",
                                                       "rle", "arith",    "lzrun",   "mask",
                                                       "lzw", "bitsplit", "records", "zstd-x86"};
constexpr std::array<std::string_view, 5> kKinds = {"static", "first", "strided", "learned",
                                                    "catenated"};
constexpr store::Timestamp kOldTime = {-86400, 123456789};

std::string fixture_path() {
  const char* folder = std::getenv("DICTFS_FIXTURES");
  return std::string(folder != nullptr ? folder : "tests/fixtures") + "/format-1";
}

Bytes content_for_method(std::string_view method) {
  if (method == "fill") return Bytes(kPageBytes + 100, 'f');
  Bytes content = samples::text(kPageBytes, 1);
  ByteWriter(content).bytes(samples::sparse_numbers(kPageBytes, 2));
  ByteWriter(content).bytes(samples::mixed(3000, 3));
  // Calls, which the branch filter rewrites.
  for (size_t at = kPageBytes; method == "zstd-x86" && at < 2 * kPageBytes; at += 32) {
    std::ranges::copy(Bytes{0xe8, 0x10, 0x20, 0, 0}, &content[at]);
  }
  return content;
}

// Pages whose sub-blocks all start alike, and whose first sub-blocks are all the same.
Bytes content_for_kind(std::string_view kind) {
  Bytes content = samples::json((kind == "learned" ? 64 : 12) * kPageBytes, kind.size());
  if (kind == "static" || kind == "learned") return content;
  const Bytes shared = samples::random(2 * 512, kind.size());
  for (size_t at = 0; at < content.size(); at += 512) {
    const size_t place = at % kPageBytes / 512;
    std::copy_n(&shared[place == 0 ? 0 : 512 + 64 * place], place == 0 ? 512 : 64, &content[at]);
  }
  return content;
}

Picture expected_picture() {
  Picture picture = {{"methods/", {}}, {"kinds/", {}}, {"pipe", {}}};
  for (const auto method : kMethods)
    picture["methods/" + std::string(method)] = content_for_method(method);
  for (const auto kind : kKinds) picture["kinds/" + std::string(kind)] = content_for_kind(kind);
  picture["clone"] = picture["duplicate"] = picture["original"] =
      samples::text(5 * kPageBytes + 7, 4);
  picture["sparse"] = Bytes(kMiB);
  ByteWriter(picture["sparse"]).bytes(as_bytes("end"));
  picture["deleted"] = samples::text(100, 5);
  for (const auto& [path, content] : Picture(picture))
    picture[".snapshots/first/" + path] = content;
  picture[".snapshots/first/"];

  picture.erase("deleted");
  picture["clone"][kPageBytes] = '!';
  picture["second name"] = picture["original"];
  picture["journaled"] = samples::text(5000, 6);
  return picture;
}

// Run with --gtest_also_run_disabled_tests to make a fixture for a new format.
TEST(Fixture, DISABLED_Write) {
  TestStore store;
  const Picture picture = expected_picture();
  const auto write = [&](const std::string& path, const std::string& options) {
    store.close();
    store.open(small_options(options));
    store.write(path, picture.at(".snapshots/first/" + path));
  };
  for (const char* folder : {"methods", "kinds"}) store.create(folder, S_IFDIR | 0750);
  for (const auto method : kMethods) {
    write(fmt::format("methods/{}", method), fmt::format("methods={},dictionaries=none", method));
  }
  for (const auto kind : kKinds)
    write(fmt::format("kinds/{}", kind), fmt::format("dictionaries={}", kind));
  for (const char* path : {"original", "duplicate", "sparse", "deleted"}) write(path, "dedup");
  const store::FileId original = store.status("original").id;
  store.store().copy(original, 0, store.create("clone"), 0, kMiB, store::Times::update);
  store.create("pipe", S_IFIFO | 0600);
  store.store().create_snapshot("first");

  store.fs().holds().retain(store.status("deleted").id);
  store.unlink("deleted");
  store.write("clone", as_bytes("!"), kPageBytes);
  store.fs().names().link(original, fs::kRoot, "second name");
  store.fs().attributes().set(original, "user.note", as_bytes("kept"), 0, {});
  store.fs().attributes().set(store.status("kinds").id, fs::kModeAttribute, as_bytes("max"), 0, {});
  store.fs().attributes().change(
      original, {.permissions = 04751, .uid = 1000, .gid = 100, .modified = kOldTime});
  store.fs().names().create(fs::kRoot, "link", {.mode = S_IFLNK | 0777, .link_target = "original"},
                            {});
  store.store().compact(ignore_progress);
  store.write("journaled", picture.at("journaled"));
  store.store().sync();
  store.kill();
  std::filesystem::copy(store.path(), fixture_path());
}

void expect_whole(TestStore& store) {
  EXPECT_EQ(to_string(store.store().check()), "");
  Picture picture = picture_of(store);
  EXPECT_EQ(picture.erase("link"), 1U);
  EXPECT_TRUE(picture == expected_picture());
  EXPECT_EQ(store.status("link").inode.link_target, "original");
  EXPECT_EQ(store.status("pipe").inode.mode, S_IFIFO | 0600U);
  const fs::Status original = store.status("original");
  EXPECT_EQ(original.id, store.status("second name").id);
  EXPECT_EQ(original.inode.mode, S_IFREG | 04751U);
  EXPECT_EQ(std::pair(original.inode.uid, original.inode.gid), std::pair(1000U, 100U));
  EXPECT_EQ(original.inode.modified, kOldTime);
  EXPECT_EQ(store.fs().attributes().get(original.id, "user.note"), copy_of(as_bytes("kept")));
  EXPECT_EQ(store.status("kinds").inode.settings.mode, codecs::Mode::max);
}

TEST(Fixture, Format1ReadsWholeAndCanBeWorkedOn) {
  TestStore store({.access = store::OpenOptions::Access::read_only}, fixture_path());
  expect_whole(store);
  EXPECT_EQ(problems_in(store.path()), "");
  store.open(small_options());
  expect_whole(store);
  store.store().compact(ignore_progress);
  expect_whole(store);
  store.close();
  EXPECT_EQ(problems_in(store.path()), "");
}

unsigned version_of(const TestStore& store) {
  return store::read_format(*store::open_host_directory(store.path())).version;
}

Bytes newest_segment_of(const std::string& path) {
  const auto file = store::open_host_directory(path)->open(
      store::segment_file_name(store::SegmentId{2}), store::OpenMode::read);
  Bytes bytes(file->size_bytes());
  file->read(0, bytes);
  return bytes;
}

TEST(Conversion, HappensAtTheFirstWritableOpenAndRewritesNoPage) {
  TestStore store(read_only_options(), fixture_path());
  EXPECT_EQ(version_of(store), 1U);
  store.open(small_options());
  EXPECT_EQ(version_of(store), 2U);
  EXPECT_TRUE(as_text(newest_segment_of(store.path()))
                  .starts_with(as_text(newest_segment_of(fixture_path()))));
  EXPECT_EQ(store.row_count(Table::history_index), store.row_count(Table::history));

  // Copies of a store agree on the UUIDs of its snapshots.
  TestStore copy(small_options(), fixture_path());
  const store::Uuid uuid = store.store().snapshots().begin()->second.uuid;
  EXPECT_FALSE(uuid.is_nil());
  EXPECT_EQ(copy.store().snapshots().begin()->second.uuid, uuid);
}

// Release 1.0 made the snapshots a, b, c and d, deleted b and d, and was killed after three fsyncs.
// It leaves history under the numbers of deleted snapshots.
TEST(Conversion, HistoryOfDeletedSnapshotsStillServesTheOthersAndThenGoes) {
  Picture expected = {{".snapshots/a/", {}}, {".snapshots/c/", {}}};
  for (const auto& [path, text] :
       std::map<std::string, std::string>{{".snapshots/a/a", "made before a"},
                                          {".snapshots/a/changing", "as of a"},
                                          {".snapshots/c/b", "made before b"},
                                          {".snapshots/c/c", "made before c"},
                                          {".snapshots/c/changing", "as of c"},
                                          {"b", "late change"},
                                          {"c", "made before c"},
                                          {"d", "made before d"},
                                          {"changing", "live"},
                                          {"synced0", "frame 0"},
                                          {"synced1", "frame 1"},
                                          {"synced2", "frame 2"}}) {
    expected[path] = copy_of(as_bytes(text + "\n"));
  }
  TestStore unconverted(read_only_options(), fixture_path() + "-snapshots");
  EXPECT_EQ(picture_of(unconverted), expected);
  TestStore store(small_options(), fixture_path() + "-snapshots");
  for (const std::string name : {"c", "a"}) {
    EXPECT_EQ(picture_of(store), expected);
    store.store().delete_snapshot(name);
    std::erase_if(expected,
                  [&](const auto& file) { return file.first.starts_with(".snapshots/" + name); });
    EXPECT_EQ(to_string(store.store().check()), "");
  }
  expect_all_space_returns(store);
}

void expect_whole_as_it_is_and_once_converted(const std::string& path) {
  TestStore survivor(read_only_options(), path);
  expect_whole(survivor);
  EXPECT_EQ(problems_in(survivor.path()), "");
  survivor.open(small_options());
  expect_whole(survivor);
}

TEST(Conversion, SurvivesAPowerCutAtEveryCall) {
  set_log_level(LogLevel::off);
  SimulatedDisk disk;
  std::mt19937_64 random(1);
  size_t cuts = 0;
  disk.on_call = [&](std::string_view call, const std::string& name) {
    SCOPED_TRACE(fmt::format("cut at {} \"{}\"", call, name));
    const TempFolder scratch;
    disk.cut_power(scratch.path() + "/image", random);
    EXPECT_NO_THROW(expect_whole_as_it_is_and_once_converted(scratch.path() + "/image"));
    ++cuts;
  };
  const TestStore store(disk.under(small_options()), fixture_path());
  disk.on_call = nullptr;
  EXPECT_GT(cuts, 20U);
}

TEST(Conversion, SurvivesADiskThatIsFullFromAnyCallOn) {
  set_log_level(LogLevel::off);
  size_t refusals = 0;
  for (size_t doomed = 0, calls = 0; calls >= doomed && !HasFailure(); ++doomed) {
    SCOPED_TRACE(doomed);
    SimulatedDisk disk;
    TestStore store(read_only_options(), fixture_path());
    calls = 0;
    disk.on_call = [&](std::string_view call, const std::string& name) {
      const bool needs_room = call == "create" || call == "write" || call == "allocate";
      if (needs_room && calls++ >= doomed) throw Error::io(ENOSPC, "cannot write " + name);
    };
    const int error = errno_of([&] { store.open(disk.under(small_options())); });
    store.kill();
    EXPECT_TRUE(error == 0 || error == ENOSPC) << error;
    refusals += error != 0 ? 1 : 0;
    expect_whole_as_it_is_and_once_converted(store.path());
  }
  EXPECT_GT(refusals, 5U);
}

TEST(Fixture, Format1HoldsEveryMethodKindAndTable) {
  TestStore store({.access = store::OpenOptions::Access::read_only}, fixture_path());
  const auto dictionaries = store.store().dictionaries();
  std::set<std::string_view> methods;
  std::set<std::string_view> kinds;
  scan_in_steps(*store.store().engine().metadata, store::KeyRange::prefix(Table::runs),
                [&](auto&, const store::Row& row) {
                  for (const auto& slot : store::Run::decode(row.value).slots) {
                    if (slot.references > 0) methods.insert(codecs::find_method(slot.method)->name);
                    if (slot.dictionary != store::DictionaryId::none)
                      kinds.insert(name_of(dictionaries.at(slot.dictionary).kind));
                  }
                });
  EXPECT_EQ(methods, std::set(kMethods.begin(), kMethods.end()));
  EXPECT_EQ(kinds, std::set(kKinds.begin(), kKinds.end()));
  for (auto table = Table::settings; table <= Table::dedup; table = store::advance(table)) {
    EXPECT_GT(store.row_count(table), 0U) << name_of(table);
  }
}

template <typename Value>
void expect_stored_as(const Value& value, std::initializer_list<Bytes> fields) {
  Bytes stored;
  for (const Bytes& field : fields) ByteWriter(stored).bytes(field);
  EXPECT_EQ(value.encode(), stored);
  EXPECT_EQ(Value::decode(stored).encode(), stored);
}

TEST(Fixture, FieldsThatItLeavesUnusedHaveTheBytesOfFormat1) {
  const store::Run::Slot live{10, codecs::MethodId::zstd, false, store::DictionaryId{7}, 2};
  const store::Run::Slot dead{20};
  expect_stored_as(store::Run{{store::SegmentId{3}, 300}, 5, false, {{}, live, dead}},
                   {{3, 0xac, 2, 5}, {10, 0xe0, 1, 3, 7, 2}, {20, 0x80, 0}});

  store::DictionaryInfo own{.type = codecs::DataType::json, .pinned = true, .name = "n"};
  expect_stored_as(own, {{0, 3, 1}, Bytes(5 + 8 + 1), {'n'}});
  own = {.retired = true};
  expect_stored_as(own, {{0, 0, 2}, Bytes(5 + 8 + 1)});

  const store::Inode device{.mode = S_IFCHR | 0644,
                            .device = 0x103,
                            .settings = {codecs::Mode::fast, codecs::DataType::json, false}};
  expect_stored_as(device, {{0xa4, 0x21}, Bytes(4), {0x83, 2}, Bytes(3 * 5 + 4), {0x8a, 1, 0}});

  expect_stored_as(store::Superblock{.restoring = store::SnapshotId{9}, .sweep_pending = true},
                   {Bytes(8), {2, 1, 1, 1, 1}, {1, 0, 0, 0, 0}, {9, 1}});
}

}  // namespace
}  // namespace dictfs::test
