#include <fcntl.h>
#include <gtest/gtest.h>
#include <sys/xattr.h>

#include <set>

#include "fs/acl.h"
#include "tests/support/test_store.h"

namespace dictfs::test {
namespace {

using fs::kRoot;

class Posix : public testing::Test {
 protected:
  int rename(std::string_view from, std::string_view to, unsigned flags = 0) {
    return errno_of([&] {
      const auto [from_directory, from_name] = store.place_of(from);
      const auto [to_directory, to_name] = store.place_of(to);
      store.fs().names().rename(from_directory, from_name, to_directory, to_name, flags);
    });
  }
  int set(std::string_view path, std::string_view name, ByteView value, int flags = 0) {
    return errno_of(
        [&] { store.fs().attributes().set(store.status(path).id, name, value, flags, {}); });
  }
  std::optional<Bytes> get(std::string_view path, std::string_view name) {
    return store.fs().attributes().get(store.status(path).id, name);
  }
  void make_folders(std::initializer_list<const char*> paths) {
    for (const char* path : paths) store.create(path, S_IFDIR | 0755);
  }

  TestStore store;
};

// Owner, user 1234, group, mask, others.
Bytes acl_with(uint16_t owner, uint16_t mask, uint16_t others) {
  Bytes value;
  ByteWriter out(value);
  out.fixed(2, 4);
  for (const auto& [tag, bits] :
       {std::pair<int, uint16_t>{1, owner}, {2, 7}, {4, 5}, {16, mask}, {32, others}}) {
    out.fixed(tag, 2);
    out.fixed(bits, 2);
    out.fixed(tag == 2 ? 1234 : UINT32_MAX, 4);
  }
  return value;
}

TEST_F(Posix, RenameRefusesWhatWouldLoseOrDetachSomething) {
  make_folders({"a", "a/b", "empty"});
  store.create("file");
  EXPECT_EQ(rename("a", "a/b/c"), EINVAL);
  EXPECT_EQ(rename("a/b", "a", RENAME_EXCHANGE), EINVAL);
  EXPECT_EQ(rename("empty", "a"), ENOTEMPTY);
  EXPECT_EQ(rename("file", "empty"), EISDIR);
  EXPECT_EQ(rename("empty", "file"), ENOTDIR);
  EXPECT_EQ(rename("a", "empty", RENAME_NOREPLACE), EEXIST);
  EXPECT_EQ(rename("a", "absent", RENAME_EXCHANGE), ENOENT);
  EXPECT_EQ(rename("a", "b", RENAME_WHITEOUT | RENAME_EXCHANGE), EINVAL);
  EXPECT_EQ(rename("empty", ".snapshots"), EROFS);
  EXPECT_EQ(store.status("").inode.size, 3U);
}

TEST_F(Posix, LinkCountsAndParentsFollowAnExchange) {
  make_folders({"a", "a/folder", "b"});
  store.create("b/file");
  ASSERT_EQ(rename("a/folder", "b/file", RENAME_EXCHANGE), 0);
  EXPECT_EQ(store.status("a").inode.links, 2U);
  EXPECT_EQ(store.status("b").inode.links, 3U);
  EXPECT_EQ(store.status("b/file/..").id, store.status("b").id);
}

TEST_F(Posix, HeldFileOutlivesItsNameButNotTheNextOpen) {
  const store::FileId file{store.write("file", as_bytes("content"))};
  store.fs().holds().open(file, true);
  store.unlink("file");
  EXPECT_EQ(store.fs().browser().status(file).inode.size, 7U);
  store.store().sync();
  store.kill();
  store.reopen();
  EXPECT_EQ(store.superblock().inode_count, 1U);
  EXPECT_EQ(store.superblock().live_bytes, 0U);
}

TEST_F(Posix, ListingGoesOnAfterItsEntriesAreRemoved) {
  for (int i = 0; i < 100; ++i) store.create(std::to_string(i));
  std::multiset<std::string> seen;
  for (uint64_t cookie = fs::Browser::kAfterDots; seen.size() < 100;) {
    std::string name;
    store.fs().browser().list(kRoot, cookie, false, [&](const auto& item) {
      name = item.name;
      cookie = item.cookie;
      return false;
    });
    ASSERT_EQ(seen.count(name), 0U);
    seen.insert(name);
    if (seen.size() % 2 == 0) store.unlink(name);
  }
  EXPECT_EQ(store.status("").inode.size, 50U);
}

TEST_F(Posix, SnapshotsRefuseEveryChange) {
  store.write("file", as_bytes("content"));
  store.store().create_snapshot("s");
  const store::FileId file = store.status(".snapshots/s/file").id;
  EXPECT_EQ(errno_of([&] { store.fs().holds().open(file, true); }), EROFS);
  EXPECT_EQ(errno_of([&] { store.fs().attributes().change(file, {.size = 0}); }), EROFS);
  EXPECT_EQ(errno_of([&] { store.create(".snapshots/s/new"); }), EROFS);
  EXPECT_EQ(errno_of([&] { store.unlink(".snapshots/s/file"); }), EROFS);
  EXPECT_EQ(set(".snapshots/s/file", "user.a", {}), EROFS);
}

TEST_F(Posix, DefaultAclIsInheritedAndChmodMovesTheMask) {
  make_folders({"shared"});
  ASSERT_EQ(set("shared", fs::kDefaultAclName, acl_with(7, 7, 0)), 0);
  const store::FileId file{store.create("shared/file", S_IFREG | 0666)};
  EXPECT_EQ(store.status("shared/file").inode.mode, S_IFREG | 0660U);
  EXPECT_EQ(get("shared/file", fs::kAccessAclName), acl_with(6, 6, 0));
  store.fs().attributes().change(file, {.permissions = 0741});
  EXPECT_EQ(get("shared/file", fs::kAccessAclName), acl_with(7, 4, 1));
  EXPECT_EQ(set("shared/file", fs::kAccessAclName, as_bytes("junk")), EINVAL);
}

TEST_F(Posix, SettingsReachAllBelowAndBadValuesAreRefused) {
  make_folders({"a", "a/b"});
  store.create("a/b/file");
  ASSERT_EQ(set("a", fs::kModeAttribute, as_bytes("off")), 0);
  EXPECT_EQ(get("a/b/file", fs::kModeAttribute), copy_of(as_bytes("off")));
  EXPECT_TRUE(store.fs().attributes().list(store.status("a/b/file").id).empty());
  EXPECT_EQ(set("a", fs::kModeAttribute, as_bytes("quick")), EINVAL);
  EXPECT_EQ(set("a", "user.dictfs.mood", as_bytes("max")), EINVAL);
  EXPECT_EQ(set("a", fs::kModeAttribute, as_bytes("max"), XATTR_CREATE), EEXIST);

  store.write("a/b/file", Bytes(kPageBytes, 'x'));
  store.reopen();
  EXPECT_GT(store.status("a/b/file").inode.stored_bytes, kPageBytes);
}

TEST_F(Posix, NoHoleIsReportedBeforeTheWritersCacheHasBeenAsked) {
  const store::FileId file{store.write("file", as_bytes("start"))};
  store.fs().holds().open(file, true);
  const auto write_back = [&](uint64_t offset, uint64_t end) {
    if (offset <= kMiB && kMiB < end) store.write("file", as_bytes("cached"), kMiB);
  };
  EXPECT_EQ(store.fs().contents().seek(file, kPageBytes, SEEK_DATA, write_back), kMiB);
  EXPECT_EQ(store.fs().contents().seek(file, 0, SEEK_HOLE, write_back), kPageBytes);
  EXPECT_EQ(store.fs().contents().seek(file, kMiB, SEEK_HOLE, write_back), kMiB + 6);
  EXPECT_EQ(errno_of([&] { store.fs().contents().seek(file, kMiB + 6, SEEK_DATA, write_back); }),
            ENXIO);
}

}  // namespace
}  // namespace dictfs::test
