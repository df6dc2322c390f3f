#include <gtest/gtest.h>

#include "fs/extract.h"
#include "tests/store/check/victim.h"

namespace dictfs::test {
namespace {

using namespace store;

TEST(Extract, SavesWhatRepairWouldAndListsTheRest) {
  Victim victim(Ending::killed);
  victim.change("00000001.seg", [](Bytes& all) { all.at(all.size() / 2) ^= 1; });
  for (const bool database_too : {false, true}) {
    if (database_too) victim.wipe_page(victim.pages(check::Page::Type::branch).at(0));
    const TempFolder out;
    const CheckReport listed{
        fs::extract(victim.path(), out.path(), {"/", ".snapshots"}, ignore_progress).unsaved};
    EXPECT_FALSE(listed.is_clean());
    for (const auto& [path, file] : victim.expected.files) {
      if (!file.inode.is_regular()) continue;
      EXPECT_TRUE(read_host_file(out.path() + path) ==
                  with_listed_holes(file.content, listed, path))
          << path;
    }
  }
}

TEST(Extract, HostileNamesAndLoopsStayInside) {
  TestStore store;
  const InodeId folder = store.create("folder", S_IFDIR | 0755);
  const InodeId file = store.write("file", as_bytes("text"));
  const SnapshotId snapshot = store.store().create_snapshot("plain");
  {
    Transaction rows(*store.store().engine().metadata);
    auto info = rows.require<SnapshotInfo>(SnapshotInfo::key(snapshot));
    info.name = "../../escaped";
    rows.put(SnapshotInfo::key(snapshot), info.encode());
    rows.put(Key(Table::entries, folder, 5), Entry{"loop", folder, S_IFDIR}.encode());
    rows.put(Key(Table::entries, folder, 6), Entry{"../../escaped", file, S_IFREG}.encode());
    rows.commit();
  }
  store.close();
  const TempFolder out;
  const auto report =
      fs::extract(store.path(), out.path() + "/in", {"/", ".snapshots"}, ignore_progress);
  EXPECT_FALSE(report.unsaved.empty());
  EXPECT_EQ(open_host_directory(out.path())->list(), std::vector<std::string>{"in"});
  EXPECT_EQ(read_host_file(out.path() + "/in/file"), copy_of(as_bytes("text")));
}

}  // namespace
}  // namespace dictfs::test
