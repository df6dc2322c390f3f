#include "store/backup/paths.h"

#include <fmt/core.h>

namespace dictfs::store {
namespace {

constexpr size_t kEntriesPerView = 512;

// How many names each inode has that have not been found.
using Missing = std::map<InodeId, uint32_t>;

void search(Store& store, SnapshotId tree, const KeyRange& range, Missing& missing, Links& links) {
  for (std::optional<KeyRange> rest = range; rest && !missing.empty();) {
    store.view([&](MetadataReader& reader) {
      TreeView view(reader, tree);
      size_t count = 0;
      rest = scan(view, *rest, [&](const Row& row) {
        Entry entry = Entry::decode(row.value);
        if (const auto found = missing.find(entry.inode); found != missing.end()) {
          links[entry.inode].push_back({InodeId{row.key.parts[0]}, std::move(entry.name)});
          if (--found->second == 0) missing.erase(found);
        }
        return ++count < kEntriesPerView && !missing.empty();
      });
    });
  }
}

std::optional<Inode> inode_in(Store& store, SnapshotId tree, InodeId id) {
  return store.view([&](MetadataReader& reader) { return TreeView(reader, tree).find_inode(id); });
}

}  // namespace

Links find_links(Store& store, SnapshotId tree, const std::set<InodeId>& inodes) {
  std::map<InodeId, Missing> by_directory;
  for (const InodeId id : inodes) {
    const auto inode = inode_in(store, tree, id);
    if (!inode || inode->links == 0 || id == InodeId::root) continue;
    by_directory[inode->parent][id] = inode->is_directory() ? 1 : inode->links;
  }
  Links links;
  Missing elsewhere;
  for (auto& [directory, missing] : by_directory) {
    search(store, tree, KeyRange::prefix(Table::entries, directory), missing, links);
    for (const auto& [id, count] : missing) {
      elsewhere[id] = count + static_cast<uint32_t>(std::exchange(links[id], {}).size());
    }
  }
  search(store, tree, KeyRange::prefix(Table::entries), elsewhere, links);
  return links;
}

Paths::Paths(Store& store, SnapshotId tree, const std::set<InodeId>& inodes)
    : links_(find_links(store, tree, inodes)) {
  std::set<InodeId> above;
  for (const auto& [id, links] : links_) {
    for (const Link& link : links) {
      for (InodeId next = link.directory; !links_.contains(next) && above.insert(next).second;) {
        next = inode_in(store, tree, next).value_or(Inode{.parent = InodeId::root}).parent;
      }
    }
  }
  links_.merge(find_links(store, tree, above));
}

std::vector<std::string> Paths::all_of(InodeId id) const {
  if (id == InodeId::root) return {"/"};
  std::vector<std::string> paths;
  if (const auto found = links_.find(id); found != links_.end()) {
    for (const Link& link : found->second) paths.push_back(of(link));
  }
  return paths;
}

std::string Paths::of(const Link& link) const {
  std::string path = "/" + link.name;
  InodeId above = link.directory;
  // A live tree that changes during the search can leave a gap or a loop.
  for (size_t depth = 0; above != InodeId::root; ++depth) {
    const auto found = links_.find(above);
    if (found == links_.end() || found->second.empty() || depth > links_.size()) {
      return fmt::format("(inode {}){}", number(above), path);
    }
    path.insert(0, "/" + found->second.front().name);
    above = found->second.front().directory;
  }
  return path;
}

}  // namespace dictfs::store
