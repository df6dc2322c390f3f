// DICTFS_BACKUP_SEEDS makes the seeded tests run that many times.
#include <gtest/gtest.h>

#include <algorithm>
#include <cerrno>
#include <cstdlib>
#include <set>

#include "fs/clone.h"
#include "fs/extract.h"
#include "store/backup/diff.h"
#include "store/backup/exclusive_bytes.h"
#include "store/backup/tree_changes.h"
#include "tests/store/simulated_disk.h"
#include "tests/store/workload.h"
#include "tests/support/sample_data.h"
#include "tests/support/streams.h"

namespace dictfs::test {
namespace {

using store::Table;

uint64_t seed_count(uint64_t usual) {
  const char* text = std::getenv("DICTFS_BACKUP_SEEDS");
  return text != nullptr ? std::stoull(text) : usual;
}

store::SnapshotId id_of(TestStore& store, const std::string& name) {
  return store.store().find_snapshot(name).first;
}

size_t distinct_pages(TestStore& store, const std::string& name) {
  std::set<uint64_t> pages = {0};
  store::TreeChanges(store.store(), {}, id_of(store, name)).for_each([&](const auto& row) {
    const auto chunk = store::Chunk::decode(row.key.table == Table::chunks ? *row.after : Bytes());
    for (const store::PageRef page : chunk.pages()) pages.insert(page.bits());
    return true;
  });
  return pages.size() - 1;
}

void recompress(TestStore& store) {
  store.store().recompress({}, ignore_progress, [](store::InodeId) {});
  store.store().compact(ignore_progress);
}

// Random changes to the names and attributes below one folder, which Workload leaves alone.
void shuffle_names(TestStore& store, std::mt19937_64& random) {
  errno_of([&] { store.create("tree", S_IFDIR | 0755); });
  const Description tree = describe(store, "/tree");
  const auto some_path = [&] {
    return "/tree" + std::next(tree.begin(), static_cast<long>(random() % tree.size()))->first;
  };
  const std::string path = some_path();
  const fs::Status file = store.status(path);
  std::string fresh = some_path();
  if (!store.status(fresh).inode.is_directory()) fresh.resize(fresh.rfind('/'));
  fresh += "/n" + std::to_string(random() % 4);
  const auto from = store.place_of(path);
  const auto to = store.place_of(fresh);
  fs::Names& names = store.fs().names();
  const std::vector<std::function<void()>> changes = {
      [&] { store.create(fresh, S_IFDIR | 0700); },
      [&] {
        store.store().write(store.create(fresh), 0, samples::json(random() % 20'000, random() % 4),
                            store::Times::update);
      },
      [&] { names.create(to.first, to.second, {.mode = S_IFLNK | 0777, .link_target = path}, {}); },
      [&] { names.link(file.id, to.first, to.second); },
      [&] { names.rename(from.first, from.second, to.first, to.second, 0); },
      [&] { store.unlink(path); },
      [&] { names.remove_directory(from.first, from.second); },
      [&] {
        store.fs().attributes().set(file.id, "user.a", samples::text(random() % 99, 1), 0, {});
      },
      [&] { store.fs().attributes().remove(file.id, "user.a"); },
      [&] { store.fs().attributes().change(file.id, {.permissions = random() % 0777}); },
      [&] { fs::clone(store.fs(), tree.size() < 30 ? path : "/file0", fresh, ignore_progress); },
      [&] { fs::clone(store.fs(), "/.snapshots/s0/file1", fresh, ignore_progress); },
  };
  // Many are refused, as they would be for a user.
  EXPECT_NE(errno_of(changes[random() % changes.size()]), EIO);
}

// Some transfers are cut, also by a restart, and go on after the source has moved its pages.
void transfer(TestStore& from, TestStore& to, store::SendRequest request, std::mt19937_64& random) {
  Bytes stream = send(from, request);
  while (random() % 3 == 0) {
    const Description before = describe_all(to);
    stream.resize(random() % stream.size());
    ASSERT_EQ(errno_of([&] { receive(to, stream); }), EBADMSG);
    if (random() % 2 == 0) to.reopen();
    if (random() % 2 == 0) recompress(random() % 2 == 0 ? from : to);
    ASSERT_EQ(describe_all(to), before);
    ASSERT_EQ(problems_of(to), "");
    if (const auto header = unfinished_receive(to.store())) request.resume_at = header->start;
    stream = send(from, request);
  }
  receive(to, stream);
  EXPECT_EQ(to.row_count(Table::incoming), 0U);
}

void delete_and_expect_its_exclusive_bytes(TestStore& store, const std::string& name) {
  const uint64_t promised = exclusive_bytes(store.store(), ignore_progress).at(id_of(store, name));
  const uint64_t before = store.superblock().live_bytes;
  store.store().delete_snapshot(name);
  EXPECT_EQ(before - store.superblock().live_bytes, promised) << name;
}

// Every file with a new number or content is listed, and none that is the same in the same place.
void expect_diff(TestStore& store, const std::string& from, const std::string& to) {
  const Description before = describe(store, ".snapshots/" + from);
  std::set<std::string> listed;
  for (const auto& one : diff(store.store(), id_of(store, from), id_of(store, to), ignore_progress))
    listed.insert(one.path);
  const auto content_of = [](const std::string& text) {
    return text.substr(0, text.find("status"));
  };
  std::set<std::string> old_contents;
  for (const auto& [path, text] : before) old_contents.insert(content_of(text));
  for (const auto& [path, text] : describe(store, ".snapshots/" + to)) {
    EXPECT_TRUE(old_contents.contains(content_of(text)) || listed.contains(path)) << path;
  }
}

class Chain : public testing::TestWithParam<uint64_t> {};

TEST_P(Chain, EverySnapshotArrivesIdenticalThroughTwoReceivers) {
  std::mt19937_64 random(GetParam());
  TestStore source(Workload::options_for(GetParam()));
  TestStore middle;
  TestStore last;
  Workload workload(source, GetParam());
  std::map<std::string, Description> model;
  for (char letter = 'a'; letter <= 'h'; ++letter) {
    for (uint64_t steps = random() % 25; steps > 0; --steps) {
      workload.step();
      shuffle_names(source, random);
    }
    store::SendRequest request{std::string(1, letter)};
    if (!model.empty() && random() % 8 != 0) {
      request.parent =
          std::next(model.rbegin(), random() % 4 == 0 && model.size() > 1 ? 1 : 0)->first;
    }
    source.store().create_snapshot(request.name);
    model[request.name] = describe(source, "/");
    if (request.parent) expect_diff(source, *request.parent, request.name);
    if (request.parent) expect_diff(source, request.name, *request.parent);
    transfer(source, middle, request, random);
    if (random() % 3 == 0) recompress(middle);
    transfer(middle, last, request, random);
    const bool thins = model.size() > 2 && random() % 2 == 0;
    const auto doomed = std::next(model.begin(), static_cast<long>(thins ? random() % 2 : 0));
    for (TestStore* store : {&source, &middle, &last}) {
      SCOPED_TRACE(request.name + (store == &source ? " source" : store == &last ? " last" : ""));
      if (thins) delete_and_expect_its_exclusive_bytes(*store, doomed->first);
      ASSERT_EQ(problems_of(*store), "");
      ASSERT_EQ(describe(*store, "/"), model[request.name]);
      EXPECT_EQ(distinct_pages(*store, request.name), distinct_pages(source, request.name));
    }
    if (thins) model.erase(doomed);
  }

  last.write("made at the far end", samples::text(10'000, 9));
  last.store().create_snapshot("back");
  source.reopen();  // The workload keeps deleted files open.
  transfer(last, source, {"back", "h"}, random);
  EXPECT_EQ(describe(source, "/"), describe(last, "/"));
  for (TestStore* store : {&source, &middle, &last}) {
    store->reopen();
    EXPECT_EQ(problems_of(*store), "");
    for (const auto& [name, tree] : model) EXPECT_EQ(describe(*store, ".snapshots/" + name), tree);
  }
}

INSTANTIATE_TEST_SUITE_P(Seed, Chain, testing::Range<uint64_t>(0, seed_count(4)));

// A receiver that has the first of two snapshots, and the stream of the second.
class Receiving : public testing::Test {
 protected:
  Receiving() {
    make_two_snapshots(source_);
    receive(pristine_, send(source_, {"one"}));
    before_ = describe_all(pristine_);
    pristine_.close();
    stream_ = send(source_, {"two", "one"});
  }

  // Returns whether the stream has been applied.
  bool expect_old_or_new(TestStore& store) {
    const Description found = describe_all(store);
    EXPECT_EQ(to_string(store.store().check()), "");
    if (found == before_) return false;
    EXPECT_EQ(found, describe_all(source_));
    return true;
  }
  void expect_it_can_finish(TestStore& store) {
    store.open(small_options());
    if (!expect_old_or_new(store)) receive(store, stream_);
    EXPECT_TRUE(expect_old_or_new(store));
    EXPECT_EQ(store.row_count(Table::snapshots), 2U);
    EXPECT_EQ(store.row_count(Table::incoming), 0U);
  }

  TestStore source_;
  TestStore pristine_;
  Description before_;
  Bytes stream_;
};

TEST_F(Receiving, ACutOrAFlippedBitAnywhereChangesNothing) {
  TestStore store(small_options(), pristine_.path());
  for (size_t offset = 0; offset < stream_.size(); offset += 1 + offset / 20) {
    Bytes flipped = stream_;
    flipped[offset] ^= 1U << offset % 8;
    EXPECT_NE(errno_of([&] { receive(store, flipped); }), 0) << offset;
    EXPECT_EQ(errno_of([&] { receive(store, ByteView(stream_).first(offset)); }), EBADMSG);
  }
  EXPECT_FALSE(expect_old_or_new(store));
  expect_it_can_finish(store);
}

TEST_F(Receiving, AStreamWithRightChecksumsAndWrongContentIsRefusedOrSound) {
  std::mt19937_64 random(1);
  const std::array streams = {stream_, send(source_, {"two"})};
  size_t refused = 0;
  const size_t rounds = 25 * seed_count(4);
  for (size_t round = 0; round < rounds; ++round) {
    TestStore store(small_options(), pristine_.path());
    const Bytes stream = tamper(streams.at(round % 2), samples::random(5, random()));
    if (errno_of([&] { receive(store, stream); }) != 0) {
      ++refused;
      ASSERT_EQ(describe_all(store), before_) << round;
    }
    ASSERT_EQ(problems_of(store), "") << round;
  }
  EXPECT_GT(refused, rounds / 4);
  EXPECT_LT(refused, rounds);
}

TEST_F(Receiving, APowerCutAtAnyCallLeavesTheOldOrTheNew) {
  std::mt19937_64 random(2);
  SimulatedDisk disk;
  TestStore store(disk.under(small_options()), pristine_.path());
  const TempFolder folder;
  std::vector<std::string> cuts;
  disk.on_call = [&](std::string_view, const std::string&) {
    disk.cut_power(cuts.emplace_back(folder.path() + "/" + std::to_string(cuts.size())), random);
  };
  // So that every stage reaches the disk, the tree that is half replaced too.
  const auto sync = [&](const Progress& now) {
    if (now.phase != "checking") store.store().sync();
  };
  for (int i = 0; i < 300; ++i) source_.create("file " + std::to_string(i));
  source_.store().delete_snapshot("two");
  source_.store().create_snapshot("two");
  stream_ = send(source_, {"two", "one"});
  ByteView rest = stream_;
  fs::receive(store.fs(), source_of(rest), {}, sync);
  disk.on_call = {};

  std::set<bool> outcomes;
  bool was_half_replaced = false;
  for (const std::string& cut : cuts) {
    SCOPED_TRACE(cut);
    TestStore survivor(read_only_options(), cut);
    outcomes.insert(expect_old_or_new(survivor));
    was_half_replaced = was_half_replaced || (survivor.store().snapshots().size() == 1 &&
                                              number(survivor.superblock().next_inode) > 300);
    expect_it_can_finish(survivor);
  }
  EXPECT_EQ(outcomes.size(), 2U);
  EXPECT_TRUE(was_half_replaced);
}

TEST_F(Receiving, ADiskThatFillsAtAnyCallLeavesTheOldOrTheNew) {
  size_t failures = 0;
  for (size_t room = 0, calls = 1; room < calls; ++room) {
    SCOPED_TRACE(room);
    SimulatedDisk disk;
    TestStore store(disk.under(small_options()), pristine_.path());
    calls = 0;
    disk.on_call = [&](std::string_view call, const std::string& name) {
      const bool grows = call == "allocate" || (call == "write" && name.ends_with(".seg"));
      if (grows && calls++ >= room) throw Error::io(ENOSPC, "cannot write");
    };
    const int code = errno_of([&] { receive(store, stream_); });
    disk.on_call = {};
    EXPECT_EQ(code, expect_old_or_new(store) ? 0 : ENOSPC);
    failures += code != 0 ? 1 : 0;
    expect_it_can_finish(store);
    store.kill();
  }
  EXPECT_GT(failures, 0U);
}

TEST_F(Receiving, AnInterruptionWhileTheTreeIsReplacedUndoesItAndOthersCannotWriteMeanwhile) {
  TestStore store(small_options(), pristine_.path());
  for (int i = 0; i < 600; ++i) source_.create("file " + std::to_string(i));
  source_.store().create_snapshot("three");
  const Bytes stream = send(source_, {"three", "one"});
  ByteView rest = stream;
  const auto interrupt = [&](const Progress& progress) {
    if (progress.phase != "applying" || progress.done < 1000) return;
    EXPECT_EQ(errno_of([&] { store.fs().attributes().change(fs::kRoot, {.uid = 7}); }), EBUSY);
    throw Error::refused(ECANCELED);
  };
  EXPECT_EQ(errno_of([&] { fs::receive(store.fs(), source_of(rest), {}, interrupt); }), ECANCELED);
  EXPECT_FALSE(expect_old_or_new(store));
  const Bytes nothing_more =
      send(source_, {"three", "one", unfinished_receive(store.store())->start});
  EXPECT_LT(nothing_more.size(), 200U);
  receive(store, nothing_more);
  EXPECT_EQ(describe(store, "/"), describe(source_, "/"));
}

TEST_F(Receiving, ForceReplacesFilesThatHaveTakenTheSameNumbers) {
  TestStore store(small_options(), pristine_.path());
  store.create("own", S_IFDIR | 0700);
  store.write("own/file", samples::text(30'000, 7));
  store.store().create_snapshot("own");
  const Description own = describe(store, "/");
  EXPECT_EQ(errno_of([&] { receive(store, stream_); }), ENOTEMPTY);
  receive(store, stream_, true);
  EXPECT_EQ(describe(store, "/"), describe(source_, "/"));
  EXPECT_EQ(describe(store, ".snapshots/own"), own);
  expect_diff(store, "own", "two");
  EXPECT_EQ(problems_of(store), "");
}

// Each folder is older than the one above it, so none is checked after its parent.
TEST(Sending, AVeryDeepTreeArrivesWithoutAWalkToTheRootForEachFolder) {
  TestStore source;
  source.create("0", S_IFDIR | 0755);
  for (int i = 1; i < 10'000; ++i) {
    const store::FileId above{source.create(std::to_string(i), S_IFDIR | 0755)};
    source.fs().names().rename(fs::kRoot, std::to_string(i - 1), above, "below", 0);
  }
  source.store().create_snapshot("one");
  TestStore copy;
  receive(copy, send(source, {"one"}));
  EXPECT_EQ(copy.superblock().inode_count, 10'001U);
}

TEST(Sending, ASmallCloneInALargeTreeIsFoundAndARenamedFolderCostsLittle) {
  TestStore source;
  source.create("folder", S_IFDIR | 0755);
  for (uint64_t i = 0; i < 4000; ++i)
    source.write("folder/" + std::to_string(i), samples::random(500, i));
  source.store().create_snapshot("one");
  source.fs().names().rename(fs::kRoot, "folder", fs::kRoot, "moved", 0);
  fs::clone(source.fs(), "/moved/3900", "/clone", ignore_progress);
  source.store().create_snapshot("two");
  EXPECT_LT(send(source, {"two", "one"}).size(), 500U);
}

TEST(Extracting, PassesOverATemporarySnapshotThatACrashHasLeft) {
  TestStore source;
  source.store().create_snapshot("kept");
  const TempFolder out;
  source.store().with_temporary_snapshot([&](store::SnapshotId /*id*/) {
    source.store().sync();
    const TestStore crashed(read_only_options(), source.path());
    fs::extract(crashed.path(), out.path(), {".snapshots"}, ignore_progress);
  });
  EXPECT_EQ(store::open_host_directory(out.path() + "/.snapshots")->list(),
            std::vector<std::string>{"kept"});
}

}  // namespace
}  // namespace dictfs::test
