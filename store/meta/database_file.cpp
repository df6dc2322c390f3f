#include "store/meta/database_file.h"

#include <filesystem>

#include "base/error.h"
#include "store/host/layout.h"
#include "store/meta/database_walk.h"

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

void verify_database_file(const std::string& path) {
  const std::filesystem::path parts = std::filesystem::absolute(path);
  const auto folder = open_host_directory(parts.parent_path());
  const auto size = folder->size_of(parts.filename());
  if (!size) throw Error::corruption(path + " is missing");
  const auto fault = find_fault(*folder->open(parts.filename(), OpenMode::read),
                                *size > kMaxQuickBytes ? Depth::meta_pages : Depth::all_but_bodies,
                                ignore_progress);
  if (!fault) return;
  throw Error::corruption(path + " is damaged: " + *fault + "; run \"dictfs fsck --repair\"");
}

}  // namespace dictfs::store
