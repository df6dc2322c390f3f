#include "tools/commands/snapshot_names.h"

#include <fmt/core.h>

#include <cerrno>

#include "base/text.h"
#include "fs/node.h"
#include "tools/access/mount_table.h"

namespace dictfs::tools {

std::optional<std::string> snapshot_at(std::string_view inner_path) {
  const auto parts = split(inner_path, '/');
  if (parts.size() != 2 || parts[0] != fs::kSnapshotsName) return std::nullopt;
  return std::string(parts[1]);
}

// A name holds no slash, so a word with one is a path.
std::string snapshot_meant(const Target& target, const std::string& word) {
  if (const auto parts = split(word, '/'); parts.size() == 1 && !word.starts_with('/')) {
    return std::string(parts[0]);
  }
  if (word.empty()) return word;
  if (auto name = snapshot_at(word)) return std::move(*name);
  if (locate(word) || word.find(fs::kSnapshotsName) != std::string::npos) {
    const Target other = resolve_inner_target(word);
    auto name = snapshot_at(other.inner_path);
    if (name && other.store_path == target.store_path) return std::move(*name);
  }
  throw Error::refused(ENOENT, fmt::format("{} is not a snapshot of this store", word));
}

}  // namespace dictfs::tools
