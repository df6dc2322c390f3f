#include "store/meta/database_file.h"

#include <algorithm>

#include "base/error.h"
#include "store/host/layout.h"
#include "store/meta/database_walk.h"
#include "store/meta/lmdb.h"

namespace dictfs::store {
namespace {

constexpr uint64_t kMaxQuickBytes = 16 * kMiB;

enum class Depth { meta_pages, all_but_bodies, all };

std::optional<std::string> find_fault(File& file, Depth depth, const ProgressCallback& progress) {
  check::LmdbFile pages(file);
  auto doubt = check::doubt_meta_pages(pages);
  const auto meta = check::newest_meta_page(pages);
  if (doubt || !meta || depth == Depth::meta_pages) return doubt;
  check::DatabaseWalk walk(pages, progress);
  walk.walk_commit(*meta);
  if (walk.fault() || depth != Depth::all || walk.damaged_bodies() == 0) return walk.fault();
  return "a copy of a dictionary fails its checksum";
}

}  // namespace

std::optional<std::string> find_database_fault(File& file, const ProgressCallback& progress) {
  const auto fault = find_fault(file, Depth::all, progress);
  return fault ? std::optional(kDatabaseFile + (" is damaged: " + *fault)) : std::nullopt;
}

uint64_t newest_generation(File& file) {
  check::LmdbFile pages(file);
  const ProgressCallback quiet = ignore_progress;
  uint64_t newest = 0;
  for (const auto& meta : pages.metas()) {
    if (!meta) continue;
    check::DatabaseWalk walk(pages, quiet);
    walk.walk_settings(meta->catalog);
    newest = std::max(newest, walk.stamp().value_or(Stamp()).generation);
  }
  return newest;
}

void verify_database_file(Directory& directory) {
  lmdb::require_known_version();
  const std::string path = directory.path_of(kDatabaseFile);
  const auto size = directory.size_of(kDatabaseFile);
  if (!size) throw lmdb::damage(path, "is missing");
  const auto fault = find_fault(*directory.open(kDatabaseFile, OpenMode::read),
                                *size > kMaxQuickBytes ? Depth::meta_pages : Depth::all_but_bodies,
                                ignore_progress);
  if (!fault) return;
  throw lmdb::damage(path, "is damaged: " + *fault);
}

}  // namespace dictfs::store
