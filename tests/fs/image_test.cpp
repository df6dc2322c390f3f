#include <gtest/gtest.h>

#include <algorithm>
#include <cerrno>
#include <cstdlib>
#include <fstream>
#include <random>

#include "fs/import/importer.h"
#include "fs/import/tree_walk.h"
#include "store/common/checksum.h"
#include "tests/support/image_specimen.h"
#include "tests/support/sample_data.h"

namespace dictfs::test {
namespace {

using store::image::Column;
using Kind = fs::TreeItem::Kind;

const ImageSpecimen& specimen() {
  static const ImageSpecimen made;
  return made;
}

std::string refusal_of(ByteView image) {
  try {
    const store::Store opened(specimen().save(image), read_only_options());
  } catch (const Error& error) {
    return error.what();
  }
  return "it opens";
}

#define EXPECT_REFUSED(image, words) \
  EXPECT_PRED_FORMAT2(testing::IsSubstring, words, refusal_of(image))

Bytes with_column(Column wanted, FunctionRef<void(Bytes&)> change) {
  return specimen().with_columns([&](Column column, Bytes& content) {
    if (column == wanted) change(content);
  });
}

Bytes with_first_name(std::string_view name) {
  return with_column(Column::names, [&](Bytes& names) {
    names.erase(names.begin(), std::ranges::find(names, 0));
    names.insert(names.begin(), name.begin(), name.end());
  });
}

TEST(Image, IsCleanAndCannotBeOpenedForWriting) {
  const std::string path = specimen().save(specimen().bytes());
  EXPECT_EQ(to_string(store::Store(path, read_only_options()).check()), "");
  EXPECT_EQ(errno_of([&] { const store::Store opened(path, small_options()); }), EROFS);
}

TEST(Image, NoChangedByteAndNoCutGoesUnnoticed) {
  const Bytes& sound = specimen().bytes();
  for (size_t at = 0; at < sound.size(); at += at < store::image::kHeaderBytes ? 1 : 211) {
    EXPECT_FALSE(specimen().opens(ByteView(sound).first(at))) << at;
    Bytes damaged = sound;
    damaged[at] ^= 0x10;
    if (!specimen().opens(damaged)) continue;
    EXPECT_TRUE(store::Store(specimen().save(damaged), read_only_options()).check().has_loss())
        << at;
  }
}

TEST(Image, ANewerFormatIsToldFromDamage) {
  Bytes newer = specimen().bytes();
  newer[8] = 2;
  EXPECT_REFUSED(newer, "damaged");
  put_fixed(MutableBytes(newer).subspan(48, 8), store::hash_bytes(ByteView(newer).first(48), 0));
  EXPECT_REFUSED(newer, "upgrade dictfs");
}

TEST(Image, NamesThatLeadElsewhereAreRefused) {
  EXPECT_TRUE(specimen().opens(with_first_name("other")));
  for (const char* name : {"..", ".", "", "../up", "/etc"}) {
    EXPECT_REFUSED(with_first_name(name), "file name is invalid");
  }
  EXPECT_REFUSED(with_first_name("outer"), "a name occurs twice");
}

TEST(Image, AFolderInsideItselfIsRefused) {
  EXPECT_REFUSED(with_column(Column::links, [](Bytes& links) { links.back() = 1; }), "no tree");
}

TEST(Image, ACatalogThatWouldFillTheMemoryIsRefused) {
  Bytes claim;
  ByteWriter(claim).varint(uint64_t{1} << 40);
  ByteWriter(claim).sized_bytes(as_bytes("frame"));
  EXPECT_REFUSED(specimen().with_catalog(claim), "expands to more");
}

TEST(Image, ATreeThatCompressesTooWellIsPaddedAndOpens) {
  const Bytes image = packed([](fs::Filesystem& files) {
    const Bytes value(fs::kMaxAttributeBytes);
    for (int i = 0; i < 600; ++i) {
      files.attributes().set(fs::kRoot, "user." + std::to_string(i), value, 0, {});
    }
  });
  EXPECT_EQ(as_text(ByteView(image).last(1000)), std::string(1000, '\0'));
  EXPECT_EQ(refusal_of(image), "it opens");
}

// DICTFS_FORGERIES asks for more of them.
TEST(Image, AForgedCatalogIsRefusedOrIsASoundTree) {
  const char* asked = std::getenv("DICTFS_FORGERIES");  // NOLINT(concurrency-mt-unsafe)
  const unsigned count = asked != nullptr ? std::stoul(asked) : 200;
  unsigned opened = 0;
  for (unsigned seed = 0; seed < count; ++seed) {
    SCOPED_TRACE(seed);
    std::mt19937 random(seed);
    Bytes edits(size_t{5} * (1 + seed % 3));
    for (uint8_t& byte : edits) byte = static_cast<uint8_t>(random());
    opened += specimen().opens(specimen().edited(edits)) ? 1 : 0;
  }
  EXPECT_GT(opened, 0U);
  EXPECT_LT(opened, count);
}

// Imports one file, and calls `midway` when half of it has arrived.
void import_file(TestStore& store, ByteView content, FunctionRef<void()> midway) {
  const size_t half = content.size() / 2;
  fs::import_tree(store.fs(), "/", [&](const fs::TreeSink& sink) {
    sink({Kind::folder, "", {.mode = S_IFDIR | 0755}});
    sink({Kind::file, "file", {.mode = S_IFREG | 0644, .size = content.size()}});
    sink({.kind = Kind::content, .bytes = content.first(half)});
    midway();
    sink({.kind = Kind::content, .number = half, .bytes = content.subspan(half)});
    sink({Kind::file_end});
    sink({Kind::folder_end});
  });
}

TEST(Import, ACrashLeavesNoPartOfAFile) {
  const Bytes content = samples::text(40 * kPageBytes, 1);
  TestStore store;
  std::optional<TestStore> crashed;
  import_file(store, content, [&] {
    store.store().flush();
    EXPECT_FALSE(store.fs().browser().look_up(fs::kRoot, "file"));
    EXPECT_EQ(to_string(store.store().check()), "");
    crashed.emplace(small_options(), store.path());
  });
  EXPECT_EQ(store.read("file"), content);
  EXPECT_EQ(crashed->superblock().inode_count, 1U);
  EXPECT_EQ(crashed->superblock().live_bytes, 0U);
}

TEST(Import, AFileIsSharedAndLearnedFromBeforeItHasAName) {
  const Bytes content = samples::text(40 * kPageBytes, 1);
  TestStore store;
  import_file(store, content, [&] { store.store().flush(); });
  store.store().scan(store::KeyRange::prefix(store::Table::runs), [](auto&, const store::Row& row) {
    EXPECT_FALSE(store::Run::decode(row.value).is_private);
  });
  EXPECT_EQ(store.status("file").inode.flags, 0U);
}

TEST(Import, AnInterruptionFreesTheUnfinishedFile) {
  TestStore store;
  const auto cancel = [] { throw Error::refused(ECANCELED); };
  EXPECT_EQ(errno_of([&] { import_file(store, Bytes(9 * kPageBytes, 'x'), cancel); }), ECANCELED);
  EXPECT_EQ(store.superblock().inode_count, 1U);
}

TEST(Import, AFileThatChangesWhileItIsReadIsReportedAndLeftOut) {
  const TempFolder source;
  for (const char* name : {"/grows", "/shrinks", "/stays"}) {
    std::ofstream(source.path() + name) << std::string(2 * fs::kMaxContentBytes, 'x');
  }
  TestStore store;
  std::vector<fs::ImportProblem> problems;
  fs::import_tree(store.fs(), "/", [&](const fs::TreeSink& sink) {
    const auto meddle = [&](const fs::TreeItem& item) {
      if (item.name == "grows") std::ofstream(source.path() + "/grows", std::ios::app) << "more";
      if (item.name == "shrinks") std::ofstream(source.path() + "/shrinks") << "less";
      sink(item);
    };
    const auto none = [](const struct stat& /*status*/) { return false; };
    problems = fs::walk_tree(fs::open_host_folder(source.path(), none), meddle, ignore_progress);
  });
  ASSERT_EQ(problems.size(), 2U);
  EXPECT_EQ(problems[0].path + problems[1].path, "/grows/shrinks");
  EXPECT_EQ(problems[1].text, "it changed while it was being read");
  EXPECT_EQ(store.superblock().inode_count, 2U);
  EXPECT_EQ(store.read("stays").size(), 2 * fs::kMaxContentBytes);
}

}  // namespace
}  // namespace dictfs::test
