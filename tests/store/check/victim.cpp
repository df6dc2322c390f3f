#include "tests/store/check/victim.h"

#include <gtest/gtest.h>

#include <algorithm>
#include <cstdlib>

#include "base/log.h"
#include "store/host/layout.h"
#include "store/meta/database_walk.h"
#include "tests/support/sample_data.h"

namespace dictfs::test {
namespace {

using namespace store;

struct Original {
  explicit Original(Ending ending) {
    fill_specimen(store, 250);
    if (ending == Ending::compacted) store.store().compact(ignore_progress);
    for (int i = 0; ending == Ending::killed && i < 3; ++i) {
      store.write("synced" + std::to_string(i), samples::text(6000, i));
      store.store().sync();
    }
    seen = observe(store);
    if (ending == Ending::killed) {
      // Damage to the last frame is a torn write to all appearances, so it holds nothing here.
      Transaction rows(*store.store().engine().metadata);
      rows.erase(orphan_key(InodeId::root));
      rows.commit();
    }
    store.store().sync();
    ending == Ending::killed ? store.kill() : store.close();
  }
  TestStore store;
  Observation seen;
};

const Original& original(Ending ending) {
  static std::map<Ending, Original> made;
  return made.try_emplace(ending, ending).first->second;
}

bool is_same(const Observation::File& left, const Observation::File& right) {
  Inode inode = left.inode;
  inode.stored_bytes = right.inode.stored_bytes;
  return inode == right.inode && left.attributes == right.attributes &&
         left.content == right.content && left.names == right.names;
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

}  // namespace

Victim::Victim(Ending ending)
    : TestStore(read_only_options(), original(ending).store.path()),
      expected(original(ending).seen) {
  kill();
  set_log_level(LogLevel::off);
}

void Victim::change(const std::string& name, const std::function<void(Bytes&)>& edit) const {
  Bytes content = read_host_file(file(name));
  edit(content);
  write_host_file(file(name), content);
}

void Victim::wipe_page(uint64_t page) const {
  change(kDatabaseFile,
         [&](Bytes& all) { std::fill_n(&all.at(page * kPageBytes), kPageBytes, 0); });
}

std::vector<uint64_t> Victim::pages(check::Page::Type type, std::optional<Table> table) const {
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

bool expect_right_or_an_error(Victim& victim) {
  bool has_error = false;
  try {
    victim.open(read_only_options());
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

uint64_t from_environment(const char* name, uint64_t otherwise) {
  const char* value = std::getenv(name);  // NOLINT(concurrency-mt-unsafe)
  return value != nullptr ? std::stoull(value) : otherwise;
}

size_t version_offset(ByteView format) {
  constexpr std::string_view kLabel = "format ";
  return as_text(format).find(kLabel) + kLabel.size();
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

}  // namespace dictfs::test
