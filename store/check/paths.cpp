#include "store/check/paths.h"

#include <algorithm>
#include <unordered_set>
#include <utility>

#include "store/check/inspection.h"
#include "store/tree/tree_view.h"

namespace dictfs::store::check {
namespace {

// Finds the paths of some inodes in any tree, from one pass over the entries of all trees.
class PathFinder {
 public:
  PathFinder(const RowScan& each, const std::unordered_set<InodeId>& wanted) {
    const auto gather = [&](const Key& key, std::optional<ByteView> value) {
      if (!value) return;
      const Entry entry = Entry::decode(*value);
      if (!S_ISDIR(entry.type) && !wanted.contains(entry.inode)) return;
      places_.push_back({entry.inode, InodeId{key.parts[0]}, key.parts[1]});
    };
    each(KeyRange::prefix(Table::entries), [&](const Row& row) { gather(row.key, row.value); });
    each(KeyRange::prefix(Table::history, Table::entries),
         [&](const Row& row) { gather(history::row_of(row.key), history::decode(row.value)); });
    std::sort(places_.begin(), places_.end());
    places_.erase(std::unique(places_.begin(), places_.end()), places_.end());
  }

  // Empty only if the file's snapshot is gone.
  std::vector<std::string> paths_of(MetadataReader& rows, FileId file) {
    if (!file.is_live() && !rows.get(SnapshotInfo::key(file.snapshot))) return {};
    TreeView tree(rows, file.snapshot);
    std::string top;
    if (!file.is_live()) {
      top = "/.snapshots/" + rows.require<SnapshotInfo>(SnapshotInfo::key(file.snapshot)).name;
    }
    if (file.inode == InodeId::root) return {top.empty() ? "/" : top};
    std::vector<std::string> paths;
    for (const auto& [directory, name] : names_of(tree, file.inode)) {
      paths.push_back(fmt::format("{}{}/{}", top, path_of_directory(tree, directory), name));
    }
    if (paths.empty()) paths.push_back(top + nameless(file.inode));
    std::ranges::sort(paths);
    return paths;
  }

 private:
  struct Place {
    InodeId inode;
    InodeId directory;
    uint64_t hash;

    auto operator<=>(const Place&) const = default;
  };

  static std::string nameless(InodeId id) { return fmt::format("/(deleted inode {})", number(id)); }

  std::vector<std::pair<InodeId, std::string>> names_of(TreeView& tree, InodeId id) {
    std::vector<std::pair<InodeId, std::string>> names;
    for (auto place = std::ranges::lower_bound(places_, id, {}, &Place::inode);
         place != places_.end() && place->inode == id; ++place) {
      const auto value = tree.get(Key(Table::entries, place->directory, place->hash));
      if (!value) continue;
      Entry entry = Entry::decode(*value);
      if (entry.inode == id) names.emplace_back(place->directory, std::move(entry.name));
    }
    return names;
  }

  std::string path_of_directory(TreeView& tree, InodeId id) {
    std::string path;
    // Only a tree that is half restored can still have a loop.
    for (size_t depth = 0; id != InodeId::root; ++depth) {
      const auto names = names_of(tree, id);
      if (names.empty() || depth > places_.size()) return nameless(id) + path;
      path.insert(0, "/" + names[0].second);
      id = names[0].first;
    }
    return path;
  }

  std::vector<Place> places_;
};

}  // namespace

void name_files(Inspection& inspection) {
  inspection.begin_phase("naming damaged files");
  name_files(
      inspection.report.problems,
      [&](const KeyRange& range, FunctionRef<void(const Row&)> visit) {
        inspection.each(inspection.rows, range, visit);
      },
      [&](FunctionRef<void(MetadataReader&)> look) {
        inspection.count_step();
        look(inspection.rows);
      });
}

void name_files(std::vector<Problem>& problems, const RowScan& each, RowView view) {
  std::unordered_set<InodeId> wanted;
  for (const Problem& problem : problems) wanted.insert(problem.file.inode);
  wanted.erase(InodeId::none);
  if (wanted.empty()) return;
  PathFinder finder(each, wanted);
  for (Problem& problem : std::exchange(problems, {})) {
    if (problem.file.inode == InodeId::none) {
      problems.push_back(std::move(problem));
      continue;
    }
    std::vector<std::string> paths;
    view([&](MetadataReader& rows) { paths = finder.paths_of(rows, problem.file); });
    for (std::string& path : paths) {
      problems.push_back(problem);
      problems.back().path = std::move(path);
      if (!problem.is_loss) break;
    }
  }
}

}  // namespace dictfs::store::check
