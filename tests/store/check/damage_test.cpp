// Harms the store's files. DICTFS_DAMAGE_TRIALS sets the number of seeds for each sweep, and
// DICTFS_DAMAGE_SEED the first.
#include <gtest/gtest.h>

#include <algorithm>
#include <cstdlib>
#include <filesystem>
#include <random>

#include "base/log.h"
#include "fs/extract.h"
#include "store/check/database_walk.h"
#include "store/check/offline_store.h"
#include "store/host/layout.h"
#include "tests/store/check/specimen.h"
#include "tests/support/sample_data.h"

namespace dictfs::test {
namespace {

using namespace store;
using Random = std::mt19937_64;

enum class Ending { closed, compacted, killed };

struct Original {
  explicit Original(Ending ending) {
    fill_specimen(store, 250);
    if (ending == Ending::compacted) store.store().compact(ignore_progress);
    for (int i = 0; ending == Ending::killed && i < 3; ++i) {
      store.write("synced" + std::to_string(i), samples::text(6000, i));
      store.store().committer().sync();
    }
    seen = observe(store);
    if (ending == Ending::killed) {
      // Damage to the last frame is a torn write to all appearances, so it holds nothing here.
      Transaction rows(store.store().metadata());
      rows.erase(Key(Table::dedup, 1));
      rows.commit();
    }
    store.store().committer().sync();
    ending == Ending::killed ? store.kill() : store.close();
  }
  TestStore store;
  Observation seen;
};

const Original& original(Ending ending) {
  static std::map<Ending, Original> made;
  return made.try_emplace(ending, ending).first->second;
}

// A closed copy of an original.
class Victim : public TestStore {
 public:
  explicit Victim(Ending ending = Ending::closed)
      : TestStore(read_only(), original(ending).store.path()), expected(original(ending).seen) {
    kill();
    set_log_level(LogLevel::off);
  }
  static OpenOptions read_only() {
    return {.access = OpenOptions::Access::read_only, .threads = false};
  }

  std::string file(const std::string& name) const { return path() + "/" + name; }
  void change(const std::string& name, const std::function<void(Bytes&)>& edit) const {
    Bytes content = read_host_file(file(name));
    edit(content);
    write_host_file(file(name), content);
  }
  void wipe_page(uint64_t page) const {
    change(kDatabaseFile,
           [&](Bytes& all) { std::fill_n(&all.at(page * kPageBytes), kPageBytes, 0); });
  }
  // The pages of the last commit that are of this type and, for a leaf, table.
  std::vector<uint64_t> pages(check::Page::Type type, std::optional<Table> table = {}) const {
    const auto host = open_host_directory(path())->open(kDatabaseFile, OpenMode::read);
    check::LmdbFile database(*host);
    const ProgressCallback quiet = ignore_progress;
    check::DatabaseWalk walk(database, quiet);
    walk.walk_commit(check::newest_meta_page(database).value());
    std::vector<uint64_t> found;
    for (uint64_t page = 0; page < database.page_count(); ++page) {
      const auto& use = walk.use_of(page);
      if (use.is_reached && database.read_page(page).value().type() == type &&
          (!table || use.leaf_of == table)) {
        found.push_back(page);
      }
    }
    return found;
  }

  const Observation& expected;
};

bool is_same(const Observation::File& left, const Observation::File& right) {
  Inode inode = left.inode;
  inode.stored_bytes = right.inode.stored_bytes;
  return inode == right.inode && left.attributes == right.attributes &&
         left.content == right.content && left.names == right.names;
}

// Returns whether anything gave an error.
bool expect_right_or_an_error(Victim& victim) {
  bool has_error = false;
  try {
    victim.open(Victim::read_only());
    const Observation seen = observe(victim);
    for (const auto& [path, file] : seen.files) {
      has_error = has_error || file.has_error;
      const auto right = victim.expected.files.find(path);
      EXPECT_TRUE(right != victim.expected.files.end() &&
                  (file.has_error || is_same(file, right->second)))
          << path;
    }
    EXPECT_TRUE(has_error || seen.files.size() == victim.expected.files.size());
  } catch (const Error&) {
    has_error = true;
  }
  victim.kill();
  return has_error;
}

bool is_excused(const CheckReport& report, const std::string& path) {
  return std::ranges::any_of(report.problems, [&](const Problem& problem) {
    if (!problem.is_loss || !problem.lost_ranges.empty()) return false;
    // Of losses without a path, only that of single rows still promises something.
    if (problem.path.empty() && problem.text.find("besides what is named") != std::string::npos) {
      return path.starts_with("/.snapshots/");
    }
    return path.starts_with(problem.path);
  });
}

Bytes with_listed_holes(Bytes content, const CheckReport& report, const std::string& path) {
  for (const Problem& problem : report.problems) {
    if (problem.path != path) continue;
    for (const auto& [offset, length] : problem.lost_ranges) {
      std::fill_n(&content.at(offset), std::min(length, content.size() - offset), 0);
    }
  }
  return content;
}

void expect_intact_but_for(const CheckReport& report, Victim& victim) {
  victim.open(small_options());
  const Observation after = observe(victim);
  for (const auto& [path, file] : after.files) EXPECT_FALSE(file.has_error) << path;
  for (const auto& [path, file] : victim.expected.files) {
    if (is_excused(report, path)) continue;
    ASSERT_TRUE(after.files.contains(path)) << path;
    const Observation::File& now = after.files.at(path);
    EXPECT_TRUE(now.content == with_listed_holes(file.content, report, path)) << path;
    EXPECT_TRUE(report.has_loss() ? now.attributes == file.attributes : is_same(now, file)) << path;
  }
  victim.write("new", samples::json(20 * kKiB, 1));
  victim.store().compact(ignore_progress);
  victim.close();
  EXPECT_EQ(to_string(check_offline(victim.path())), "") << "after further use";
}

// Returns what fsck found.
CheckReport expect_sound_recovery(Victim& victim) {
  const auto files = read_host_folder(victim.path());
  const bool gave_error = expect_right_or_an_error(victim);
  CheckReport found = check_offline(victim.path());
  SCOPED_TRACE(to_string(found).substr(0, 1500));
  EXPECT_FALSE(gave_error && found.is_clean());
  EXPECT_TRUE(read_host_folder(victim.path()) == files);
  EXPECT_EQ(to_string(repair(victim.path())), to_string(found));
  EXPECT_EQ(to_string(check_offline(victim.path())), "");
  expect_intact_but_for(found, victim);
  return found;
}

void flip(Bytes& content, uint64_t offset, Random& random) {
  content.at(offset) ^= 1U << random() % 8;
}

std::string some_segment(const Victim& victim, Random& random) {
  std::vector<std::string> names = open_host_directory(victim.path())->list();
  std::erase_if(names, [](const std::string& name) { return !parse_segment_file_name(name); });
  std::ranges::sort(names);
  return names.at(random() % names.size());
}

void flip_in_page(Victim& victim, const std::vector<uint64_t>& pages, size_t within,
                  Random& random) {
  const uint64_t offset = pages.at(random() % pages.size()) * kPageBytes + random() % within;
  victim.change(kDatabaseFile, [&](Bytes& all) { flip(all, offset, random); });
}

struct Harm {
  const char* name;
  void (*inflict)(Victim&, Random&);
};

void PrintTo(const Harm& harm, std::ostream* out) {
  *out << harm.name;
}

using Type = check::Page::Type;

const std::vector<Harm> kHarms = {
    {"BitInSegment",
     [](Victim& v, Random& r) {
       v.change(some_segment(v, r), [&](Bytes& all) { flip(all, r() % all.size(), r); });
     }},
    {"ShortSegment",
     [](Victim& v, Random& r) {
       v.change(some_segment(v, r), [&](Bytes& all) { all.resize(r() % all.size()); });
     }},
    {"MissingSegment",
     [](Victim& v, Random& r) { std::filesystem::remove(v.file(some_segment(v, r))); }},
    {"BitInMetaPage",
     [](Victim& v, Random& r) {
       flip_in_page(v, {0, 1}, 152, r);
     }},
    {"BitInPageHeader", [](Victim& v, Random& r) { flip_in_page(v, v.pages(Type::leaf), 24, r); }},
    {"BitInLeaf",
     [](Victim& v, Random& r) { flip_in_page(v, v.pages(Type::leaf), kPageBytes, r); }},
    {"BitInBranch",
     [](Victim& v, Random& r) {
       const auto pages = v.pages(Type::branch);
       const uint64_t end = (pages.at(r() % pages.size()) + 1) * kPageBytes;
       v.change(kDatabaseFile, [&](Bytes& all) { flip(all, end - 1 - r() % 40, r); });
     }},
    {"BitInOverflowPage",
     [](Victim& v, Random& r) { flip_in_page(v, v.pages(Type::overflow), 64, r); }},
    {"BitsAllOverDatabase",
     [](Victim& v, Random& r) {
       v.change(kDatabaseFile, [&](Bytes& all) {
         for (int i = 0; i < 40; ++i) flip(all, r() % all.size(), r);
       });
     }},
    {"WipedLeaf",
     [](Victim& v, Random& r) {
       const auto pages = v.pages(Type::leaf);
       v.wipe_page(pages.at(r() % pages.size()));
     }},
    {"MisplacedPage",
     [](Victim& v, Random& r) {
       v.change(kDatabaseFile, [&](Bytes& all) {
         const auto some_page = [&] { return &all[r() % (all.size() / kPageBytes) * kPageBytes]; };
         const uint8_t* from = some_page();
         std::ranges::copy(Bytes(from, from + kPageBytes), some_page());
       });
     }},
    {"ShortDatabase",
     [](Victim& v, Random& r) {
       v.change(kDatabaseFile,
                [&](Bytes& all) { all.resize(all.size() - 1 - r() % (all.size() / 2)); });
     }},
    {"BitInJournal",
     [](Victim& v, Random& r) {
       v.change(kJournalFile, [&](Bytes& all) {
         if (!all.empty()) flip(all, r() % std::min<size_t>(all.size(), 8000), r);
       });
     }},
    {"BitInFormat",
     [](Victim& v, Random& r) {
       v.change(kFormatFile, [&](Bytes& all) { flip(all, r() % all.size(), r); });
     }},
    {"ShortFormat",
     [](Victim& v, Random& r) {
       v.change(kFormatFile, [&](Bytes& all) { all.resize(r() % all.size()); });
     }},
    {"MissingFormat", [](Victim& v, Random&) { std::filesystem::remove(v.file(kFormatFile)); }},
};

uint64_t from_environment(const char* name, uint64_t otherwise) {
  const char* value = std::getenv(name);  // NOLINT(concurrency-mt-unsafe)
  return value != nullptr ? std::stoull(value) : otherwise;
}

class Sweep : public testing::TestWithParam<Harm> {};

TEST_P(Sweep, NeverGivesWrongDataAndRepairKeepsAllThatItDoesNotList) {
  const uint64_t first = from_environment("DICTFS_DAMAGE_SEED", 0);
  const uint64_t end = first + from_environment("DICTFS_DAMAGE_TRIALS", 3);
  for (uint64_t seed = first; seed < end && !HasFailure(); ++seed) {
    SCOPED_TRACE("DICTFS_DAMAGE_SEED=" + std::to_string(seed));
    Random random(seed);
    Victim victim(static_cast<Ending>(seed % 3));
    GetParam().inflict(victim, random);
    EXPECT_NO_THROW(expect_sound_recovery(victim));
  }
}

INSTANTIATE_TEST_SUITE_P(Damage, Sweep, testing::ValuesIn(kHarms),
                         testing::PrintToStringParamName());

void expect_recovery_without_loss(Victim& victim) {
  const CheckReport found = expect_sound_recovery(victim);
  EXPECT_FALSE(found.is_clean());
  EXPECT_FALSE(found.has_loss()) << to_string(found);
}

TEST(Salvage, RowsUnderWipedBranchesAreAllFound) {
  Victim victim(Ending::killed);
  for (const uint64_t page : victim.pages(Type::branch)) victim.wipe_page(page);
  expect_recovery_without_loss(victim);
}

TEST(Salvage, LastCommitIsFoundWithoutEitherMetaPage) {
  for (const std::vector<uint64_t>& pages : {std::vector<uint64_t>{0}, {1}, {0, 1}}) {
    Victim victim(Ending::killed);
    for (const uint64_t page : pages) victim.wipe_page(page);
    expect_recovery_without_loss(victim);
  }
}

TEST(Salvage, OlderMetaPageCannotPassForTheNewer) {
  for (const size_t page : {0, 1}) {
    Victim victim(Ending::killed);
    victim.change(kDatabaseFile, [&](Bytes& all) { all.at(page * kPageBytes + 144) ^= 2; });
    expect_recovery_without_loss(victim);
  }
}

TEST(Salvage, EmptyFirstCommitOfAPackedDatabaseIsNotTaken) {
  for (const uint64_t page : {0, 1}) {
    Victim victim(Ending::compacted);
    victim.wipe_page(page);
    expect_recovery_without_loss(victim);
  }
}

TEST(Salvage, FlippedBitInARowIsPutRight) {
  Victim victim;
  const uint64_t page = victim.pages(Type::leaf, Table::inodes).at(1);
  victim.change(kDatabaseFile, [&](Bytes& all) { all.at((page + 1) * kPageBytes - 12) ^= 4; });
  expect_recovery_without_loss(victim);
}

TEST(Salvage, FilesOutliveEveryCopyOfTheSuperblock) {
  Victim victim(Ending::compacted);
  victim.wipe_page(victim.pages(Type::leaf, Table::settings).at(0));
  EXPECT_TRUE(repair(victim.path()).has_loss());
  EXPECT_TRUE(std::filesystem::exists(victim.file(kDamagedDatabaseFile)));
  expect_intact_but_for({}, victim);
}

TEST(Damage, DictionaryIsReadFromItsTwinAndMendedFromIt) {
  Victim victim(Ending::compacted);
  victim.open(Victim::read_only());
  Bytes body;
  scan_in_steps(victim.store().metadata(), KeyRange::prefix(Table::dictionary_bodies, 0),
                [&](auto&, const Row& row) {
                  if (row.value.size() > body.size()) body = copy_of(row.value);
                });
  victim.kill();
  victim.change(kDatabaseFile,
                [&](Bytes& all) { all.at(as_text(all).find(as_text(body)) + 99) ^= 1; });
  EXPECT_FALSE(expect_right_or_an_error(victim));
  expect_recovery_without_loss(victim);
}

TEST(Damage, MissingJournalIsReported) {
  Victim victim(Ending::killed);
  std::filesystem::remove(victim.file(kJournalFile));
  EXPECT_NE(to_string(repair(victim.path())).find("the journal is missing"), std::string::npos);
  EXPECT_EQ(to_string(check_offline(victim.path())), "");
}

TEST(Damage, WithoutUsableMetadataRepairChangesNothing) {
  const TestStore other;
  const std::string foreign = other.path() + "/" + kDatabaseFile;
  for (const Bytes& database : {Bytes(), samples::random(64 * kKiB, 1), read_host_file(foreign)}) {
    const Victim victim;
    write_host_file(victim.file(kDatabaseFile), database);
    const auto files = read_host_folder(victim.path());
    EXPECT_EQ(errno_of([&] { repair(victim.path()); }), EIO);
    EXPECT_TRUE(read_host_folder(victim.path()) == files);
  }
}

TEST(Repair, CanBeInterruptedAtAnyStep) {
  Victim victim(Ending::killed);
  victim.wipe_page(victim.pages(Type::branch).at(0));
  const auto files = read_host_folder(victim.path());
  for (int allowed = 0;; allowed += 1 + allowed / 8) {
    int steps = 0;
    const ProgressCallback stop = [&](const Progress&) {
      if (steps++ == allowed) throw Error::refused(ECANCELED);
    };
    const int code = errno_of([&] {
      OfflineStore store(victim.path(), OfflineStore::Access::repair, stop);
      store.inspect();
      store.write_back();
    });
    if (code != ECANCELED) break;
    ASSERT_TRUE(read_host_folder(victim.path()) == files) << "after " << allowed << " steps";
  }
  expect_intact_but_for({}, victim);
}

TEST(Extract, SavesWhatRepairWouldAndListsTheRest) {
  Victim victim(Ending::killed);
  victim.change("00000001.seg", [](Bytes& all) { all.at(all.size() / 2) ^= 1; });
  for (const bool database_too : {false, true}) {
    if (database_too) victim.wipe_page(victim.pages(Type::branch).at(0));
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
  const SnapshotId snapshot = store.store().snapshots().create("plain");
  {
    Transaction rows(store.store().metadata());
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
