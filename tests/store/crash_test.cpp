// DICTFS_CRASH_SEEDS=N runs N workloads in each test, in place of a quick share.
#include <gtest/gtest.h>

#include <algorithm>
#include <cstdlib>

#include "base/log.h"
#include "store/host/format_file.h"
#include "store/host/layout.h"
#include "tests/store/simulated_disk.h"
#include "tests/store/workload.h"
#include "tests/support/sample_data.h"

namespace dictfs::test {
namespace {

constexpr size_t kSteps = 60;

uint64_t seed_count(uint64_t quick_share) {
  const char* asked = std::getenv("DICTFS_CRASH_SEEDS");
  return asked != nullptr ? std::stoull(asked) : quick_share;
}

enum class Threads { none, running };

store::OpenOptions options_for(uint64_t seed, Threads threads) {
  store::OpenOptions options = Workload::options_for(seed);
  options.threads = threads == Threads::running;
  // Small enough to keep the workers busy beside the workload.
  if (options.threads) options.window_bytes = 32 * kKiB;
  return options;
}

// A workload on a simulated disk.
struct Rig {
  // What a power cut left, and the states that it may hold.
  struct Image {
    std::string what;
    size_t oldest = 0;
    size_t end = 0;
    std::unique_ptr<TempFolder> folder = std::make_unique<TempFolder>();
  };

  explicit Rig(uint64_t seed, Threads threads = Threads::none)
      : store(disk.under(options_for(seed, threads))), workload(store, seed), random(seed) {
    set_log_level(LogLevel::off);
  }
  ~Rig() {
    const auto held = disk.hold();
    disk.on_call = nullptr;
  }

  Image cut_power(std::string what) {
    Image image{std::move(what), workload.oldest_allowed()};
    disk.cut_power(image.folder->path() + "/image", random);
    image.end = workload.state_count();
    return image;
  }

  // What is wrong with the store in the image, if anything.
  std::string outcome_of(const Image& image) const {
    const auto allowed = std::span(workload.states()).first(image.end).subspan(image.oldest);
    try {
      // First as fsck sees it, and then after recovery.
      TestStore survivor(read_only_options(), image.folder->path() + "/image");
      const uint64_t state = fingerprint(picture_of(survivor));
      if (std::ranges::count(allowed, state) == 0)
        return "it holds a state that was never reached or is too old";
      if (std::string problems = problems_in(survivor.path()); !problems.empty()) return problems;
      survivor.open(small_options());
      survivor.write("after", as_bytes("recovery"));
      survivor.unlink("after");
      survivor.store().compact(ignore_progress);
      if (fingerprint(picture_of(survivor)) != state) return "recovery changed what it holds";
    } catch (const Error& error) {
      return error.what();
    }
    return "";
  }

  SimulatedDisk disk;
  TestStore store;
  Workload workload;
  std::mt19937_64 random;
};

// Runs a workload with a power cut at about one call in `rarity`, until one goes wrong.
std::string first_bad_power_cut(Rig& rig, uint64_t rarity, size_t& cut_count) {
  std::vector<Rig::Image> images;
  auto held = rig.disk.hold();
  rig.disk.on_call = [&](std::string_view call, const std::string& name) {
    if (rig.random() % rarity == 0)
      images.push_back(rig.cut_power(fmt::format("cut at {} \"{}\": ", call, name)));
  };
  std::string problem;
  for (size_t step = 0; step < kSteps && problem.empty(); ++step) {
    held.unlock();
    rig.workload.step();
    held.lock();
    for (const Rig::Image& image : std::exchange(images, {})) {
      ++cut_count;
      const std::string outcome = problem.empty() ? rig.outcome_of(image) : "";
      if (!outcome.empty()) problem = image.what + outcome;
    }
  }
  rig.disk.on_call = nullptr;
  return problem;
}

void expect_sound_after_power_cuts(Threads threads) {
  size_t cut_count = 0;
  for (uint64_t seed = 0; seed < seed_count(5); ++seed) {
    Rig rig(seed, threads);
    ASSERT_EQ(first_bad_power_cut(rig, 12, cut_count), "") << "seed " << seed;
  }
  EXPECT_GE(cut_count, 100U);
  fmt::print("{} power cuts\n", cut_count);
}

TEST(Crash, PowerCutAtAnyCallLeavesAStateFromTheLastSyncOn) {
  expect_sound_after_power_cuts(Threads::none);
}

TEST(Crash, PowerCutWhileAllThreadsRunLeavesAStateFromTheLastSyncOn) {
  expect_sound_after_power_cuts(Threads::running);
}

class CrashWithoutSync : public testing::TestWithParam<const char*> {};

TEST_P(CrashWithoutSync, IsCaught) {
  const std::string_view suffix = GetParam();
  std::string problem;
  size_t cut_count = 0;
  for (uint64_t seed = 0; seed < 20 && problem.empty(); ++seed) {
    Rig rig(seed);
    rig.disk.skips_sync = [&](const std::string& name) {
      return suffix.empty() ? name.empty() : name.ends_with(suffix);
    };
    problem = first_bad_power_cut(rig, 12, cut_count);
  }
  EXPECT_NE(problem, "");
}

INSTANTIATE_TEST_SUITE_P(Of, CrashWithoutSync,
                         testing::Values(".seg", ".meta", store::kJournalFile,
                                         store::kUnfinishedDatabaseFile, ""));

// Fails call number `doomed`, and works on until the store reports it. False if there is no such
// call.
bool survives_failed_call(uint64_t seed, size_t doomed, int code) {
  Rig rig(seed);
  size_t calls = 0;
  bool sync_failed = false;
  rig.disk.on_call = [&](std::string_view call, const std::string& name) {
    if (!SimulatedDisk::can_fail(call) || calls++ != doomed) return;
    sync_failed = call == "sync";
    throw Error::io(code, fmt::format("cannot {} {}", call, name));
  };
  for (size_t step = 0; step < kSteps / 4 && calls <= doomed; ++step) {
    const int error = errno_of([&] { rig.workload.step(); });
    EXPECT_TRUE(error == 0 || calls > doomed) << "an error without a cause";
  }
  EXPECT_EQ(rig.outcome_of(rig.cut_power("")), "") << (sync_failed ? "after a failed sync" : "");
  return calls > doomed;
}

TEST(Crash, FailingEachCallInTurnLosesNothingSynced) {
  for (uint64_t seed = 1; seed <= seed_count(1); ++seed) {
    size_t doomed = 0;
    for (bool reached = true; reached && !HasFailure(); ++doomed) {
      SCOPED_TRACE(fmt::format("seed {}, call {}", seed, doomed));
      reached = survives_failed_call(seed, doomed, (doomed + seed) % 2 == 0 ? EIO : ENOSPC);
    }
    EXPECT_GT(doomed, 10U);
  }
}

class FailedSync : public testing::TestWithParam<const char*> {};

TEST_P(FailedSync, IsNeverRetriedIntoASuccess) {
  Rig rig(0);
  const bool through_journal = GetParam() == std::string_view(store::kJournalFile);
  const auto commit = [&] {
    through_journal ? rig.store.store().sync() : rig.store.store().flush();
  };
  rig.store.write("file", as_bytes("content"));
  rig.disk.on_call = [&](std::string_view call, const std::string& name) {
    if ((call == "sync" || call == "commit") && name.ends_with(GetParam()))
      throw Error::io(EIO, "cannot sync");
  };
  EXPECT_EQ(errno_of(commit), EIO);
  rig.disk.on_call = nullptr;

  EXPECT_EQ(errno_of(commit), EIO);
  EXPECT_EQ(errno_of([&] { rig.store.create("other"); }), EROFS);
  EXPECT_EQ(rig.store.store().failure(), "cannot sync: Input/output error");
  EXPECT_EQ(as_text(rig.store.read("file")), "content");
  EXPECT_EQ(errno_of([&] { rig.store.close(); }), EIO);
}

INSTANTIATE_TEST_SUITE_P(Of, FailedSync,
                         testing::Values(".seg", ".meta", store::kJournalFile,
                                         store::kDatabaseFile));

TEST(Crash, DeletionFreesSpaceWhenOnlyTheJournalFitsOnTheDisk) {
  Rig rig(0);
  rig.store.write("large", samples::random(kMiB, 1));
  rig.store.store().flush();
  rig.disk.on_call = [](std::string_view call, const std::string& name) {
    if (call == "commit" || call == "allocate") throw Error::io(ENOSPC, "cannot write " + name);
  };
  rig.store.unlink("large");
  rig.store.store().compact(ignore_progress);
  for (const std::string& name : rig.store.store().engine().directory->list()) {
    EXPECT_EQ(store::parse_segment_file_name(name), std::nullopt) << name;
  }
  rig.disk.on_call = nullptr;
  rig.store.kill();
  rig.store.reopen();
  EXPECT_EQ(picture_of(rig.store), Picture());
}

TEST(Crash, GarbageIsDiscardedInPlaceWhenNothingCanBeCopied) {
  Rig rig(0);
  const store::InodeId id = rig.store.write("file", samples::random(30 * kPageBytes, 1));
  rig.store.store().flush();
  rig.store.store().zero(id, kPageBytes, 28 * kPageBytes, store::Times::update);
  const Bytes content = rig.store.read("file");
  size_t discards = 0;
  rig.disk.on_call = [&](std::string_view call, const std::string& name) {
    const bool is_first_discard = call == "discard" && ++discards == 1;
    if (is_first_discard || call == "allocate" || (call == "write" && name.ends_with(".seg"))) {
      throw Error::io(ENOSPC, "cannot write");
    }
  };
  // The discard that failed is tried again, and the one that worked is not.
  for (const size_t expected : {1, 2, 2}) {
    EXPECT_EQ(errno_of([&] { rig.store.store().compact(ignore_progress); }), ENOSPC);
    EXPECT_EQ(discards, expected);
  }
  rig.disk.on_call = nullptr;
  rig.store.kill();
  rig.store.reopen();
  EXPECT_EQ(rig.store.read("file"), content);
}

TEST(Crash, QuotaThatRefusesEvenARenameIsOnlyAFullDisk) {
  Rig rig(0);
  rig.store.write("file", as_bytes("content"));
  rig.disk.on_call = [](std::string_view call, const std::string& name) {
    if (call == "rename") throw Error::io(EDQUOT, "cannot rename " + name);
  };
  rig.store.store().compact(ignore_progress);
  EXPECT_TRUE(rig.store.store().writable());
  rig.store.write("file", as_bytes("changed"));
  rig.store.reopen();
  EXPECT_EQ(as_text(rig.store.read("file")), "changed");
}

TEST(Crash, SpareThatCannotBeNamedLeavesTheFileThatItWasToReplace) {
  const TempFolder folder;
  const auto directory = store::open_host_directory(folder.path());
  if (!directory->create_unnamed()) GTEST_SKIP() << "the host has no unnamed files";
  store::Reserve reserve(*directory, kMiB);
  ASSERT_TRUE(reserve.hold(0));
  directory->open("in use", store::OpenMode::write)->write(0, as_bytes("kept"));
  directory->open(store::kReserveFile, store::OpenMode::write);
  EXPECT_EQ(errno_of([&] { reserve.take("in use", store::Purpose::recovery); }), EEXIST);
  EXPECT_EQ(directory->size_of("in use"), 4U);
}

TEST(Crash, StoreWhoseCreationWasCutOffIsMadeAnew) {
  const TempFolder folder;
  const auto directory = store::open_host_directory(folder.path());
  store::begin_format(*directory, 1);
  directory->open(store::kDatabaseFile, store::OpenMode::write)->write(0, as_bytes("half"));
  store::create_store(folder.path(), "mode=fast");
  EXPECT_EQ(store::Store(folder.path(), small_options()).options().mode, codecs::Mode::fast);
}

}  // namespace
}  // namespace dictfs::test
