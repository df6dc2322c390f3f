#include <unistd.h>

#include "store/check/tree_check.h"

namespace dictfs::store::check {
namespace {

constexpr std::string_view kLostAndFound = "lost+found";

}  // namespace

void TreeCheck::check_misnamed() {
  std::unordered_set<InodeId> kept;  // Directories that have been found in their parents.
  inspection_.each(census_.view(), KeyRange::prefix(Table::entries), [&](const Row& row) {
    Entry entry = Entry::decode(row.value);
    if (!misnamed_.contains(entry.inode)) return;
    const InodeId directory{row.key.parts[0]};
    const auto note = [&](std::string_view fault) {
      inspection_.note(Kind::entry, fmt::format("\"{}\" {}", entry.name, fault), file(directory));
    };
    const std::optional<Inode> inode = find(entry.inode);
    const Tally& tally = census_.tally(entry.inode);
    if (!inode) {
      note("names an inode that cannot be there");
      set_entry(row.key, std::nullopt);
    } else if (entry.inode == InodeId::root ||
               (inode->is_directory() && tally.names > 1 &&
                (inode->parent != directory || !kept.insert(entry.inode).second))) {
      note("is a second name for a directory");
      set_entry(row.key, std::nullopt);
    } else if (entry.type != (inode->mode & S_IFMT)) {
      note("has the wrong file type");
      entry.type = inode->mode & S_IFMT;
      set_entry(row.key, entry);
    }
  });
}

void TreeCheck::check_reachable(InodeId id) {
  if (id == InodeId::none || id >= census_.tree().inode_limit) return;
  const Tally& tally = census_.tally(id);
  if (tally.is_orphan != 0 && (tally.names > 0 || tally.entries > 0 || id == InodeId::root)) {
    inspection_.note(Kind::inode, "it is marked as deleted, but is in use", file(id));
    census_.set_row(orphan_key(id), std::nullopt);
  }
  if (id == InodeId::root || tally.is_orphan != 0) return;
  if (tally.names == 0 && find(id)) adopt(id);
  if (tally.entries == 0) return;

  // Each directory has one name at most by now, so the way up is plain.
  std::unordered_set<InodeId> way;
  for (InodeId above = id; above != InodeId::root && !rooted_.contains(above);
       above = InodeId{census_.tally(above).holders}) {
    if (census_.tally(above).names == 0) break;  // It is touched, and gets its turn.
    if (way.insert(above).second) continue;
    break_loop(above);
    break;
  }
  rooted_.merge(way);
}

void TreeCheck::break_loop(InodeId directory) {
  const KeyRange siblings = KeyRange::prefix(Table::entries, +census_.tally(directory).holders);
  inspection_.each(census_.view(), siblings, [&](const Row& row) {
    if (Entry::decode(row.value).inode == directory) set_entry(row.key, std::nullopt);
  });
  adopt(directory);
}

void TreeCheck::adopt(InodeId id) {
  const InodeId folder = lost_and_found();
  Inode inode = census_.view().inode(id);
  inode.parent = folder;
  put(id, inode);
  remade_.insert(id);
  const std::string name = free_name(folder, fmt::format("#{}", number(id)));
  set_entry(census_.view().named_key(Table::entries, folder, name),
            Entry{name, id, inode.mode & S_IFMT});
  inspection_.note(Kind::unreachable, "no path leads to it; repair gives it this one", file(id));
}

InodeId TreeCheck::lost_and_found() {
  if (lost_and_found_) return *lost_and_found_;
  const auto present = census_.view().find_entry(InodeId::root, kLostAndFound);
  if (present && S_ISDIR(present->type)) return lost_and_found_.emplace(present->inode);
  Superblock& superblock = inspection_.rows.change_superblock();
  const InodeId id = superblock.next_inode;
  // A snapshot cannot hold an inode that is younger than itself.
  if (id >= census_.tree().inode_limit) return lost_and_found_.emplace(InodeId::root);
  superblock.next_inode = advance(id);
  ++superblock.inode_count;
  put(id, new_inode(S_IFDIR));
  remade_.insert(id);
  const std::string name = free_name(InodeId::root, std::string(kLostAndFound));
  set_entry(census_.view().named_key(Table::entries, InodeId::root, name),
            Entry{name, id, S_IFDIR});
  return lost_and_found_.emplace(id);
}

void TreeCheck::set_entry(const Key& key, const std::optional<Entry>& entry) {
  const InodeId id{key.parts[0]};
  const Tally before = census_.tally(id);
  census_.set_row(key, entry ? std::optional(entry->encode()) : std::nullopt);
  const Tally& after = census_.tally(id);
  Inode directory = census_.view().inode(id);
  // Counts that were wrong before stay wrong by as much, for check_counts() to report.
  directory.size =
      std::max<uint64_t>(directory.size + after.entries, before.entries) - before.entries;
  directory.size = std::min(directory.size, kMaxFileBytes);
  directory.links += after.subdirectories - before.subdirectories;
  put(id, directory);
}

std::string TreeCheck::free_name(InodeId directory, std::string name) {
  const size_t length = name.size();
  for (size_t suffix = 2;
       census_.view().get(census_.view().named_key(Table::entries, directory, name)); ++suffix) {
    name = fmt::format("{}.{}", name.substr(0, length), suffix);
  }
  return name;
}

// Private to the owner of the root, since nobody knows who could read it before.
Inode TreeCheck::new_inode(uint32_t type) {
  struct stat folder {};
  if (stat(inspection_.store_path.c_str(), &folder) != 0) folder.st_uid = geteuid();
  const Inode root =
      find(InodeId::root).value_or(Inode{.uid = folder.st_uid, .gid = folder.st_gid});
  const Timestamp now = Timestamp::now();
  return {.mode = type | (S_ISLNK(type) ? 0777 : (S_ISDIR(type) ? 0700 : 0600)),
          .uid = root.uid,
          .gid = root.gid,
          .accessed = now,
          .modified = now,
          .changed = now,
          .parent = InodeId::root};
}

}  // namespace dictfs::store::check
