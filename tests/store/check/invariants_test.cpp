// Breaks each rule of the metadata in rows that pass their checksums.
#include <gtest/gtest.h>

#include "store/host/layout.h"
#include "tests/store/check/specimen.h"

namespace dictfs::test {
namespace {

using namespace store;

// Changes rows behind the back of every count.
class Saboteur {
 public:
  explicit Saboteur(TestStore& store) : store_(store) {}

  InodeId id(std::string_view path) { return store_.status(path).id.inode; }
  Key entry(std::string_view path) {
    const auto [directory, name] = store_.place_of(path);
    return Key(Table::entries, directory.inode, name_hash(store_.superblock().store_id, name));
  }
  Key chunk(std::string_view path, uint64_t index) { return Key(Table::chunks, id(path), index); }
  Key first(const KeyRange& range) { return MetadataReader(metadata()).seek(range).value().key; }
  Key first(Table table) { return first(KeyRange::prefix(table)); }
  Bytes get(const Key& key) { return copy_of(MetadataReader(metadata()).get(key).value()); }
  Key run_of(std::string_view path) {
    return Run::key(Chunk::decode(get(chunk(path, 0))).at(0).run());
  }

  void set(const Key& key, std::optional<Bytes> value) {
    Transaction rows(metadata());
    rows.set(key, std::move(value));
    rows.commit();
  }
  void erase(const Key& key) { set(key, std::nullopt); }
  void link(std::string_view path, InodeId inode, uint32_t type) {
    set(entry(path), Entry{std::string(store_.place_of(path).second), inode, type}.encode());
  }
  template <typename Value>
  void change(const Key& key, void (*edit)(Value&)) {
    Value value = Value::decode(get(key));
    edit(value);
    set(key, value.encode());
  }
  void inode(std::string_view path, void (*edit)(Inode&)) { change(Inode::key(id(path)), edit); }
  void superblock(void (*edit)(Superblock&)) {
    Transaction rows(metadata());
    edit(rows.change_superblock());
    rows.commit();
  }

 private:
  Metadata& metadata() { return *store_.store().engine().metadata; }
  TestStore& store_;
};

struct Breach {
  const char* name;
  void (*commit)(Saboteur&);
  const char* expected;       // In the report.
  const char* harmed = "\n";  // Paths that hold this may differ after the repair.
};

void PrintTo(const Breach& breach, std::ostream* out) {
  *out << breach.name;
}

using S = Saboteur&;

const std::vector<Breach> kTreeBreaches = {
    {"LinkCount", [](S s) { s.inode("youngest", [](Inode& i) { ++i.links; }); },
     "/youngest: the link count is 2 and should be 1"},
    {"DirectoryLinkCount", [](S s) { s.inode("a/b", [](Inode& i) { i.links = 2; }); },
     "/a/b: the link count is 2 and should be 3"},
    {"DirectorySize", [](S s) { s.inode("a/b", [](Inode& i) { i.size = 0; }); },
     "/a/b: the count of entries is 0"},
    {"Parent", [](S s) { s.inode("a/b/c", [](Inode& i) { i.parent = InodeId::root; }); },
     "/a/b/c: the parent is 1"},
    {"PageCount", [](S s) { s.inode("youngest", [](Inode& i) { ++i.data_pages; }); },
     "/youngest: the page count"},
    {"AttributeCount", [](S s) { s.inode("docs/note", [](Inode& i) { i.attribute_count = 0; }); },
     "the count of extended attributes is 0 and should be 2"},
    {"LostAttribute", [](S s) { s.erase(s.first(Table::attributes)); },
     "/docs/link: 1 of its 2 extended attributes are missing"},
    {"LinkSize", [](S s) { s.inode("docs/pointer", [](Inode& i) { i.size = 9; }); },
     "/docs/pointer: the size is 9 and should be 4"},
    {"PagePastTheSize", [](S s) { s.inode("docs/big.json", [](Inode& i) { i.size = 4096; }); },
     "/docs/big.json: the size is 4096, but there is data"},
    {"BytePastTheSize", [](S s) { s.inode("a/b/c/leaf", [](Inode& i) { --i.size; }); },
     "the size is 99, but there is data up to byte 100"},
    {"EntryType", [](S s) { s.link("youngest", s.id("youngest"), S_IFIFO); },
     "/: \"youngest\" has the wrong file type"},
    {"NameHash",
     [](S s) {
       const Key key = s.entry("youngest");
       s.set(*key.successor(), s.get(key));
       s.erase(key);
     },
     "/: \"youngest\" is filed under the wrong hash"},
    {"LostEntry", [](S s) { s.erase(s.entry("youngest")); }, "/lost+found/#", "youngest"},
    {"LostEntryOfSnapshotsToo", [](S s) { s.erase(s.entry("a/b")); }, "/a: 1 of its 2 entries",
     "/a/b"},
    {"LostInode", [](S s) { s.erase(Inode::key(s.id("docs/big.json"))); },
     "/docs/big.json: its inode is missing"},
    {"LostDirectoryInode", [](S s) { s.erase(Inode::key(s.id("a/b"))); }, "/a/b: its inode is"},
    {"LostLinkInode", [](S s) { s.erase(Inode::key(s.id("docs/pointer"))); }, "and so its target"},
    {"LostRoot", [](S s) { s.erase(Inode::key(InodeId::root)); }, "/: its inode is missing"},
    {"MalformedInode", [](S s) { s.set(Inode::key(s.id("a/b/c/leaf")), Bytes(3)); }, "malformed"},
    {"LostChunk", [](S s) { s.erase(s.chunk("docs/big.json", 1)); },
     "/docs/big.json: the block map has lost 48 of its pages; lost bytes 524288-716804", "big"},
    {"SecondNameOfDirectory", [](S s) { s.link("docs/again", s.id("a/b"), S_IFDIR); },
     "/docs: \"again\" is a second name"},
    {"NameOfRoot", [](S s) { s.link("a/up", InodeId::root, S_IFDIR); }, "\"up\" is a second name"},
    {"NameOfNothing", [](S s) { s.link("a/void", InodeId::none, S_IFREG); }, "cannot be there"},
    {"Loop",
     [](S s) {
       s.link("a/b/c/back", s.id("a/b"), S_IFDIR);
       s.erase(s.entry("a/b"));
     },
     "no path leads to it", "/a/b"},
    {"EntryInFile", [](S s) { s.link("youngest/inner", s.id("a/younger"), S_IFREG); },
     "/youngest: it is no directory"},
    {"PagesInDirectory", [](S s) { s.set(s.chunk("a", 0), s.get(s.chunk("youngest", 0))); },
     "/a: it is no regular file"},
    {"OrphanMarkOnNamedFile", [](S s) { s.set(orphan_key(s.id("youngest")), Bytes()); },
     "/youngest: it is marked as deleted"},
    {"OrphanMarkOnNothing",
     [](S s) { s.set(orphan_key(s.id(".snapshots/first/many/0")), Bytes()); }, "has rows left"},
    {"LostHistoryOfInode",
     [](S s) { s.erase(history::key(Inode::key(s.id("many")), SnapshotId{1})); },
     "/.snapshots/first/many: the count of entries"},
    {"LostHistoryOfEntry", [](S s) { s.erase(history::key(s.entry("youngest"), SnapshotId{2})); },
     "/.snapshots/second: \"youngest\" names an inode that cannot be there"},
    {"LostOlderSnapshot", [](S s) { s.erase(SnapshotInfo::key(SnapshotId{1})); },
     "becomes snapshot \"recovered-1\"", "first"},
    {"LostLatestSnapshot", [](S s) { s.erase(SnapshotInfo::key(SnapshotId{2})); },
     "becomes snapshot \"recovered-2\"", "second"},
    {"SnapshotName",
     [](S s) {
       s.change<SnapshotInfo>(s.first(Table::snapshots), [](auto& i) { i.name = "../x"; });
     },
     "is invalid or taken", "first"},
    {"SnapshotInodeCount",
     [](S s) {
       s.change<SnapshotInfo>(s.first(Table::snapshots), [](auto& i) { ++i.inode_count; });
     },
     "the number of inodes in snapshot \"first\""},
    {"HistoryOfYoungInode",
     [](S s) { s.set(history::key(Inode::key(s.id("youngest")), SnapshotId{1}), Bytes(1)); },
     "serve no snapshot"},
};

const std::vector<Breach> kSpaceBreaches = {
    {"HighReferenceCount",
     [](S s) { s.change<Run>(s.first(Table::runs), [](Run& r) { ++r.slots[0].references; }); },
     "wrong reference count for 1 of its pages"},
    {"DeadSlotInUse",
     [](S s) { s.change<Run>(s.run_of("docs/clone"), [](Run& r) { r.slots[3].references = 0; }); },
     "wrong reference count"},
    {"Descriptor",
     [](S s) {
       s.change<Run>(s.first(Table::runs),
                     [](Run& r) { r.slots[0].method = codecs::MethodId::lzw; });
     },
     "wrong method or dictionary"},
    {"LostRun", [](S s) { s.erase(s.run_of("youngest")); }, "cannot be read; lost bytes 0-", "/"},
    {"LostPlacement", [](S s) { s.erase(s.first(Table::placements)); }, "runs without a placement"},
    {"StrayPlacement",
     [](S s) { s.set(Key(Table::placements, 1, 7), Placement{RunId{1}}.encode()); },
     "placements without a run"},
    {"LostSegmentRow", [](S s) { s.erase(s.first(Table::segments)); }, "is not listed"},
    {"SegmentLength",
     [](S s) {
       s.change<SegmentInfo>(s.first(Table::segments), [](auto& i) { --i.length_bytes; });
     },
     "lies past the recorded end"},
    {"SegmentLiveBytes",
     [](S s) { s.change<SegmentInfo>(s.first(Table::segments), [](auto& i) { --i.live_bytes; }); },
     "the count of live bytes in"},
    {"DictionaryPages",
     [](S s) {
       s.change<DictionaryInfo>(s.first(Table::dictionaries), [](auto& i) { ++i.pages; });
     },
     "the page count of dictionary"},
    {"DictionaryCatenations",
     [](S s) {
       s.change<DictionaryInfo>(s.first(Table::dictionaries), [](auto& i) { ++i.catenations; });
     },
     "the catenation count of dictionary"},
    {"LostDictionaryRow", [](S s) { s.erase(s.first(Table::dictionaries)); }, "its description"},
    {"LostFirstCopy", [](S s) { s.erase(s.first(Table::dictionary_bodies)); }, "copy 1 of dict"},
    {"StrayHistoryIndex", [](S s) { s.set(Key(Table::history_index, 1, 1, 9999), Bytes()); },
     "the history and its index"},
    {"MalformedDedupRow", [](S s) { s.set(Key(Table::dedup, 5), Bytes(4)); }, "row dedup/5"},
    {"InodeCount", [](S s) { s.superblock([](Superblock& b) { ++b.inode_count; }); },
     "the number of inodes is"},
    {"TotalLength", [](S s) { s.superblock([](Superblock& b) { ++b.segment_bytes; }); },
     "the total of segment bytes"},
    {"TotalLiveBytes", [](S s) { s.superblock([](Superblock& b) { ++b.live_bytes; }); },
     "the total of live bytes"},
    {"NextInode", [](S s) { s.superblock([](Superblock& b) { b.next_inode = InodeId{5}; }); },
     "the next inode number is 5"},
    {"NextRun", [](S s) { s.superblock([](Superblock& b) { b.next_run = RunId{1}; }); },
     "the next run number"},
    {"NextSegment", [](S s) { s.superblock([](Superblock& b) { b.next_segment = SegmentId{1}; }); },
     "the next segment number"},
    {"NextDictionary", [](S s) { s.superblock([](Superblock& b) { b.next_dictionary = {}; }); },
     "the next dictionary number"},
    {"NextSnapshot",
     [](S s) { s.superblock([](Superblock& b) { b.next_snapshot = SnapshotId{2}; }); },
     "the next snapshot number"},
    {"LatestSnapshot", [](S s) { s.superblock([](Superblock& b) { b.latest_snapshot = {}; }); },
     "the number of the latest snapshot"},
};

struct Intact {
  Intact() {
    fill_specimen(store, 5);
    seen = observe(store);
    store.close();
  }
  TestStore store;
  Observation seen;
};

const Intact& intact() {
  static const Intact made;
  return made;
}

class BrokenRule : public testing::TestWithParam<Breach> {};

TEST_P(BrokenRule, IsNamedAndRepaired) {
  TestStore store(small_options(), intact().store.path());
  Saboteur saboteur(store);
  GetParam().commit(saboteur);
  store.store().flush();
  const std::string found = to_string(store.store().check());
  EXPECT_NE(found.find(GetParam().expected), std::string::npos) << found;
  EXPECT_EQ(to_string(store.store().check()), found) << "checking has changed the store";
  store.kill();

  EXPECT_EQ(to_string(repair(store.path())), found);
  EXPECT_EQ(to_string(check_offline(store.path())), "");
  store.reopen();
  const Observation after = observe(store);
  for (const auto& [path, file] : after.files) EXPECT_FALSE(file.has_error) << path;
  for (const auto& [path, file] : intact().seen.files) {
    if (path.find(GetParam().harmed) != std::string::npos) continue;
    EXPECT_TRUE(after.files.contains(path) && after.files.at(path).content == file.content) << path;
  }
}

INSTANTIATE_TEST_SUITE_P(Tree, BrokenRule, testing::ValuesIn(kTreeBreaches),
                         testing::PrintToStringParamName());
INSTANTIATE_TEST_SUITE_P(Space, BrokenRule, testing::ValuesIn(kSpaceBreaches),
                         testing::PrintToStringParamName());

TEST(Repair, UnreachableFilesAndLostSnapshotsKeepTheirContent) {
  TestStore store(small_options(), intact().store.path());
  Saboteur saboteur(store);
  const std::string folder = "/#" + std::to_string(number(saboteur.id("a/b")));
  saboteur.erase(saboteur.entry("a/b"));
  saboteur.erase(SnapshotInfo::key(SnapshotId{1}));
  store.close();
  repair(store.path());
  store.reopen();
  const auto& before = intact().seen.files;
  for (const char* top : {"lost+found", ".snapshots/second", ".snapshots/recovered-1"}) {
    EXPECT_EQ(store.read(top + folder + "/c/leaf"), before.at("/a/b/c/leaf").content) << top;
  }
  EXPECT_EQ(store.read(".snapshots/recovered-1/docs/big.json"),
            before.at("/.snapshots/first/docs/big.json").content);
  EXPECT_EQ(store.status("lost+found").inode.mode, S_IFDIR | 0700U);
}

TEST(Check, WhatACrashLeavesIsClean) {
  TestStore store(small_options("dedup"), intact().store.path());
  store.fs().holds().open({store.write("open", as_bytes("unlinked"))}, true);
  store.unlink("open");
  Saboteur saboteur(store);
  saboteur.erase(SnapshotInfo::key(SnapshotId{1}));
  saboteur.erase(saboteur.entry("youngest"));  // As the restore would.
  saboteur.superblock([](Superblock& block) {
    block.sweep_pending = true;
    block.restoring = SnapshotId{2};
  });
  store.store().sync();
  store.kill();
  for (const char* name : {"00000999.seg", kUnfinishedDatabaseFile}) {
    write_host_file(store.path() + "/" + name, as_bytes("unfinished"));
  }
  const auto files = read_host_folder(store.path());
  EXPECT_FALSE(files.at(kJournalFile).empty());
  EXPECT_EQ(to_string(check_offline(store.path())), "");
  EXPECT_TRUE(read_host_folder(store.path()) == files);
}

TEST(Check, CountsMoreReferencesThanSixteenBitsHold) {
  TestStore store;
  const InodeId id = store.write("same", Bytes(kPageBytes, 'x'));
  for (uint64_t size = kPageBytes; size < (kPageBytes << 17); size *= 2) {
    store.store().copy({id}, 0, id, size, size, Times::keep);
  }
  store.store().flush();
  const CheckReport report = store.store().check();
  EXPECT_EQ(to_string(report), "");
  EXPECT_EQ(report.checked.pages, 1U);
}

}  // namespace
}  // namespace dictfs::test
