// DICTFS_HEALING_TRIALS sets the number of seeds for the sweep and the power cuts, and
// DICTFS_HEALING_SEED the first.
#include "store/scrub.h"

#include <fmt/core.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <filesystem>
#include <random>

#include "base/log.h"
#include "store/admin.h"
#include "store/host/layout.h"
#include "tests/store/check/victim.h"
#include "tests/store/simulated_disk.h"
#include "tests/store/workload.h"
#include "tests/support/sample_data.h"

namespace dictfs::test {
namespace {

using namespace store;
using Random = std::mt19937_64;

constexpr uint64_t kStretchBytes = 64 * kKiB;

ScrubReport scrub_of(TestStore& store, const ProgressCallback& progress = ignore_progress) {
  return scrub(store.store(), ScrubStart::where_interrupted, progress);
}

std::string lines_of(const std::vector<Problem>& problems) {
  return to_string(CheckReport{problems});
}

bool is_segment(std::string_view name) {
  return name.ends_with(".seg") || name.ends_with(".meta");
}

// A closed store with some of everything, that has been scrubbed once.
struct Scrubbed {
  Scrubbed() {
    set_log_level(LogLevel::off);
    fill_specimen(store, 20);
    for (int i = 0; i < 2; ++i) {
      store.reopen();
      store.write("noise" + std::to_string(i), samples::random(60 * kKiB, i + 100));
    }
    scrub_of(store);
    picture = picture_of(store);
    store.close();
    files = read_host_folder(store.path());
  }
  TestStore store;
  Picture picture;
  std::map<std::string, Bytes> files;
};

const Scrubbed& scrubbed() {
  static const Scrubbed made;
  return made;
}

// Wipes, flips or misplaces one stretch, or spoils three blocks.
void harm(Bytes& content, Random& random) {
  if (content.empty()) return;
  const uint64_t kind = random() % 4;
  for (int piece = 0; piece < (kind == 3 ? 3 : 1); ++piece) {
    const uint64_t at = random() % content.size();
    const uint64_t offset = kind == 3 ? at / kPageBytes * kPageBytes : at;
    const uint64_t longest = kind == 3 ? kPageBytes : 1 + random() % (kStretchBytes << 1);
    const auto stretch = MutableBytes(content).subspan(
        offset, std::min({longest, kStretchBytes, content.size() - offset}));
    if (kind == 0) {
      std::ranges::fill(stretch, 0);
    } else if (kind == 1) {
      for (size_t i = 0; i < stretch.size(); i += 1 + random() % 2000) stretch[i] ^= 1U << i % 8;
    } else {
      const auto& files = scrubbed().files;
      const Bytes& other =
          std::next(files.begin(), std::ssize(files) * (random() % 64) / 64)->second;
      const size_t from = random() % (other.size() + 1) / kPageBytes * kPageBytes;
      std::copy_n(other.data() + from, std::min(stretch.size(), other.size() - from),
                  stretch.begin());
    }
  }
}

// Returns what was done.
std::string harm_some_file(const std::string& folder, Random& random) {
  const auto& files = scrubbed().files;
  // The database is one file among many, and has the most ways to be damaged.
  const auto& [name, sound] =
      random() % 4 == 0 ? *files.find(kDatabaseFile)
                        : *std::next(files.begin(), std::ssize(files) * (random() % 64) / 64);
  if (!is_segment(name) && random() % 4 == 0) {
    std::filesystem::remove(folder + "/" + name);
    return "deleted " + name;
  }
  Bytes content = sound;
  harm(content, random);
  // A version that reads as a newer one is refused.
  if (name == kFormatFile) content[version_offset(sound)] = sound[version_offset(sound)];
  write_host_file(folder + "/" + name, content);
  return "harmed " + name;
}

// As the command does it.
void heal(TestStore& store, const OpenOptions& options) {
  if (errno_of([&] { store.open(options); }) != 0) {
    ASSERT_FALSE(repair(store.path()).has_loss());
    store.open(options);
  }
  ASSERT_EQ(picture_of(store), scrubbed().picture) << "before the scrub";
  ASSERT_EQ(lines_of(scrub_of(store).unhealed), "");
}

void expect_identical(TestStore& store) {
  store.close();
  ASSERT_EQ(problems_in(store.path()), "");
  store.open(read_only_options());
  ASSERT_EQ(picture_of(store), scrubbed().picture);
}

template <typename Trial>
void for_each_seed(uint64_t quick_share, const Trial& trial) {
  const uint64_t first = from_environment("DICTFS_HEALING_SEED", 0);
  const uint64_t end = first + from_environment("DICTFS_HEALING_TRIALS", quick_share);
  for (uint64_t seed = first; seed < end && !testing::Test::HasFailure(); ++seed) {
    Random random(seed);
    TestStore store(read_only_options(), scrubbed().store.path());
    store.kill();
    SCOPED_TRACE(fmt::format("seed {}: {}", seed, harm_some_file(store.path(), random)));
    EXPECT_NO_THROW(trial(store, random));
  }
}

TEST(Healing, AnyHarmWithinReachComesBackIdentical) {
  for_each_seed(60, [](TestStore& store, Random& random) {
    if (random() % 2 == 0) {
      heal(store, small_options());
    } else {
      repair(store.path());
      store.open(small_options());
    }
    expect_identical(store);
    for (const auto& [name, content] : read_host_folder(store.path())) {
      if (!name.ends_with(".seg") || !scrubbed().files.contains(name)) continue;
      EXPECT_TRUE(content == scrubbed().files.at(name)) << name;
    }
  });
}

TEST(Healing, PowerCutDuringHealingLosesNothing) {
  size_t cuts = 0;
  for_each_seed(6, [&](TestStore& store, Random& random) {
    if (errno_of([&] { store.open(read_only_options()); }) != 0) repair(store.path());
    store.kill();
    SimulatedDisk disk;
    std::vector<std::unique_ptr<TempFolder>> images;
    disk.on_call = [&](std::string_view, const std::string&) {
      if (random() % 4 == 0)
        disk.cut_power(images.emplace_back(new TempFolder)->path() + "/image", random);
    };
    heal(store, disk.under(small_options()));
    store.close();
    for (const auto& image : images) {
      TestStore survivor(read_only_options(), image->path() + "/image");
      survivor.kill();
      heal(survivor, small_options());
      expect_identical(survivor);
    }
    cuts += images.size();
  });
  EXPECT_GT(cuts, 5U);
  fmt::print("{} power cuts\n", cuts);
}

class Scrub : public testing::Test {
 protected:
  // In place, as a disk would, so that an open store sees it.
  void spoil(const std::string& name, uint64_t offset, uint64_t length) {
    const auto file = open_host_directory(store_.path())->open(name, OpenMode::write);
    file->write(offset, samples::random(std::min(length, file->size_bytes() - offset), offset));
  }
  std::string segment(size_t index) const {
    std::vector<std::string> names;
    for (const auto& [name, content] : scrubbed().files) {
      if (name.ends_with(".seg")) names.push_back(name);
    }
    return names.at(index);
  }
  HealthRecord record() { return status_of(store_.store()).record; }

  TestStore store_{small_options(), scrubbed().store.path()};
};

TEST_F(Scrub, ReadsHealAgainAndAgainAndTheCountSurvivesARemount) {
  const InodeId id = store_.write("noise", samples::random(20 * kKiB, 1));
  store_.reopen();
  const std::string name =
      segment_file_name(SegmentId{number(store_.superblock().next_segment) - 1});
  const Bytes sound = read_host_file(store_.path() + "/" + name);
  for (int round = 0; round < 3; ++round) {
    spoil(name, 0, kStretchBytes);
    Bytes page(100);
    store_.store().read({id}, 0, page);
    EXPECT_EQ(page, copy_of(ByteView(samples::random(20 * kKiB, 1)).first(100)));
    store_.store().engine().compactor.seal();
    EXPECT_TRUE(read_host_file(store_.path() + "/" + name) == sound);
  }
  store_.reopen();
  EXPECT_EQ(record().healed_files, 3U);
  EXPECT_FALSE(record().has_open_errors());
}

TEST_F(Scrub, ListsExactlyWhatACheckListsAndGivesNothingUp) {
  for (const size_t index : {0, 1}) {
    const std::string path = store_.path() + "/" + segment(index);
    std::filesystem::remove(path);
    std::vector<Problem> listed = scrub_of(store_).unhealed;
    EXPECT_TRUE(record().has_open_errors());
    store_.close();
    std::vector<Problem> checked = check_offline(store_.path()).problems;
    for (auto* problems : {&listed, &checked}) {
      std::erase_if(*problems, [](const Problem& problem) { return problem.lost_ranges.empty(); });
      std::ranges::sort(*problems, {}, &Problem::path);
    }
    EXPECT_FALSE(listed.empty());
    EXPECT_EQ(lines_of(listed), lines_of(checked));

    write_host_file(path, scrubbed().files.at(segment(index)));
    store_.open(small_options());
    EXPECT_EQ(lines_of(scrub_of(store_).unhealed), "");
    EXPECT_FALSE(record().has_open_errors());
  }
  expect_identical(store_);
}

TEST_F(Scrub, GoesOnWhereItWasInterruptedAndRemembersDamage) {
  const uint64_t all = scrub_of(store_).checked_segments;
  ASSERT_GE(all, 2U);
  spoil(segment(0), 0, kMiB);
  const auto interrupt_after = [&](uint64_t done_bytes) {
    return errno_of([&] {
      scrub_of(store_, [&](const Progress& now) {
        if (now.phase == "scrubbing" && now.done > done_bytes) throw Error::refused(ECANCELED);
      });
    });
  };
  EXPECT_EQ(interrupt_after(0), ECANCELED);
  store_.reopen();
  EXPECT_NE(record().next_to_scrub, SegmentId::none);
  const ScrubReport rest = scrub_of(store_);
  EXPECT_TRUE(rest.was_resumed);
  EXPECT_TRUE(lines_of(rest.unhealed).starts_with(segment(0)));

  write_host_file(store_.path() + "/" + segment(0), scrubbed().files.at(segment(0)));
  EXPECT_EQ(interrupt_after(0), ECANCELED);
  EXPECT_EQ(scrub_of(store_).checked_segments, all - 1);
}

TEST_F(Scrub, RebuildsTheDatabaseOfAnOpenStoreWhileChangesGoOn) {
  std::filesystem::remove(store_.path() + "/" + kDatabaseFile);
  Picture expected = scrubbed().picture;
  const ScrubReport report = scrub_of(store_, [&](const Progress& now) {
    if (now.phase != "rebuilding the database") return;
    const std::string name = "during" + std::to_string(now.done);
    store_.write(name, expected[name] = samples::text(5000, now.done));
    store_.store().flush();
  });
  EXPECT_EQ(lines_of(report.healed), "metadata.mdb is missing\n");
  EXPECT_GT(expected.size(), scrubbed().picture.size());
  store_.reopen();
  EXPECT_EQ(picture_of(store_), expected);
  store_.close();
  EXPECT_EQ(problems_in(store_.path()), "");
}

TEST(Compaction, CountsTheDamageThatItCannotMend) {
  TestStore store;
  store.write("noise", samples::random(20 * kKiB, 1));
  store.reopen();
  const auto file = open_host_directory(store.path())->open("00000001.seg", OpenMode::write);
  write_zeros(*file, 0, file->size_bytes());
  EXPECT_FALSE(status_of(store.store()).record.has_open_errors());
  EXPECT_TRUE(store.store().engine().compactor.rewrite(SegmentId{1}, ignore_progress));
  EXPECT_TRUE(status_of(store.store()).record.has_open_errors());
}

TEST_F(Scrub, WritesALostLogAnew) {
  remove_metadata_log(store_.path());
  EXPECT_FALSE(scrub_of(store_).healed.empty());
  store_.close();
  std::filesystem::remove(store_.path() + "/" + kDatabaseFile);
  heal(store_, small_options());
}

TEST(Parity, MoreIsGivenByAScrubAndOutlastsMore) {
  OpenOptions options = small_options("parity=off");
  options.segment_bytes = 4 * kMiB;
  TestStore store(options);
  const Bytes content = samples::random(3 * kMiB, 1);
  store.write("file", content);
  store.close();
  const auto directory = open_host_directory(store.path());
  EXPECT_LT(directory->size_of("00000001.seg"), content.size() + 16 * kKiB);

  options.options = "parity=20";
  store.open(options);
  EXPECT_EQ(scrub_of(store).segments_given_parity, 1U);
  EXPECT_EQ(scrub_of(store).segments_given_parity, 0U);
  EXPECT_LT(directory->size_of("00000002.seg"), content.size() * 123 / 100);
  write_zeros(*directory->open("00000002.seg", OpenMode::write), kMiB, 550 * kKiB);
  EXPECT_TRUE(store.read("file") == content);
}

TEST(Spares, ASegmentWithAHardLinkOrHolesDoesNotBecomeOne) {
  const TempFolder folder;
  const auto directory = open_host_directory(folder.path());
  const Bytes content = samples::random(kMiB, 1);
  for (const char* name : {"linked", "holed", "whole"})
    directory->open(name, OpenMode::write)->write(0, content);
  const std::string backup = directory->path_of("backup");
  std::filesystem::create_hard_link(directory->path_of("linked"), backup);
  directory->open("linked", OpenMode::write)->discard(0, kMiB);
  directory->open("holed", OpenMode::write)->truncate(2 * kMiB);

  Reserve reserve(*directory, 16 * kMiB);
  reserve.note_full();
  for (const char* name : {"linked", "holed", "whole"}) {
    reserve.recycle(name);
    EXPECT_FALSE(directory->size_of(name).has_value()) << name;
  }
  EXPECT_EQ(reserve.surplus_bytes(), kMiB);
  EXPECT_TRUE(read_host_file(backup) == content);
}

}  // namespace
}  // namespace dictfs::test
