#include "store/backup/diff.h"

#include <algorithm>

#include "store/backup/paths.h"
#include "store/backup/tree_changes.h"

namespace dictfs::store {
namespace {

using enum Difference::Kind;

struct FileChange {
  uint32_t old_type = 0;
  uint32_t new_type = 0;
  std::vector<Link> lost;
  std::vector<Link> gained;
  bool is_kept = true;  // Both trees have the file.
  bool is_altered = false;
  bool is_touched = false;  // It has another modification time.
  bool has_other_entries = false;

  bool is_changed() const { return is_kept && (is_altered || (is_touched && !has_other_entries)); }
};
using FileChanges = std::map<InodeId, FileChange>;

void note_inode(FileChange& file, const RowChange& change) {
  if (!change.before || !change.after) {
    file.is_kept = false;
    return;
  }
  const Inode before = Inode::decode(*change.before);
  const Inode after = Inode::decode(*change.after);
  const auto facts = [](const Inode& inode) {
    return std::tuple(inode.mode, inode.uid, inode.gid, inode.is_directory() ? 0 : inode.size,
                      inode.device, inode.flags, inode.settings, inode.link_target, inode.born);
  };
  file.is_altered = facts(before) != facts(after);
  file.is_touched = before.modified != after.modified;
}

void note_entry(FileChanges& files, const RowChange& change) {
  files[change.inode()].has_other_entries = true;
  if (change.before) {
    Entry entry = Entry::decode(*change.before);
    files[entry.inode].old_type = entry.type;
    files[entry.inode].lost.push_back({change.inode(), std::move(entry.name)});
  }
  if (change.after) {
    Entry entry = Entry::decode(*change.after);
    files[entry.inode].new_type = entry.type;
    files[entry.inode].gained.push_back({change.inode(), std::move(entry.name)});
  }
}

FileChanges gather(Store& store, SnapshotId from, SnapshotId to, const ProgressCallback& progress) {
  FileChanges files;
  Progress rows{.phase = "comparing", .unit = Progress::Unit::items};
  TreeChanges(store, from, to).for_each([&](const RowChange& change) {
    if (rows.done++ % 256 == 0) progress(rows);
    if (change.key.table == Table::inodes) {
      note_inode(files[change.inode()], change);
    } else if (change.key.table == Table::entries) {
      note_entry(files, change);
    } else {
      files[change.inode()].is_altered = true;
    }
    return true;
  });
  return files;
}

// Settles which files both trees have, and their types.
void identify(Store& store, SnapshotId from, SnapshotId to, InodeId id, FileChange& file) {
  store.view([&](MetadataReader& reader) {
    const auto before = NamedTree(reader, from).find_inode(id);
    const auto after = NamedTree(reader, to).find_inode(id);
    file.is_kept = before && after && (file.gained.empty() || is_same_file(*before, *after));
    if (after) file.new_type = after->mode & S_IFMT;
  });
}

void list_file(InodeId id, const FileChange& file, const Paths& old_paths, const Paths& new_paths,
               std::vector<Difference>& out) {
  const size_t moved = file.is_kept ? std::min(file.lost.size(), file.gained.size()) : 0;
  std::set<std::string> added_paths;
  for (size_t i = 0; i < file.gained.size(); ++i) {
    const std::string path = new_paths.of(file.gained[i]);
    const std::string old_path = i < moved ? old_paths.of(file.lost[i]) : "";
    if (i >= moved) added_paths.insert(path);
    if (path != old_path)
      out.push_back({path, i < moved ? renamed : added, file.new_type, old_path});
  }
  for (const Link& link : std::span(file.lost).subspan(moved)) {
    out.push_back({old_paths.of(link), removed, file.old_type});
  }
  if (!file.is_changed()) return;
  for (std::string& path : new_paths.all_of(id)) {
    if (!added_paths.contains(path)) out.push_back({std::move(path), changed, file.new_type});
  }
}

// Editors save by putting a new file in the old one's place.
std::vector<Difference> join_replacements(std::vector<Difference> all) {
  std::sort(all.begin(), all.end());
  std::vector<Difference> joined;
  for (Difference& one : all) {
    if (one.kind == added && !joined.empty() && joined.back().kind == removed &&
        joined.back().path == one.path && joined.back().type == one.type) {
      joined.back().kind = changed;
    } else {
      joined.push_back(std::move(one));
    }
  }
  return joined;
}

}  // namespace

std::vector<Difference> diff(Store& store, SnapshotId from, SnapshotId to,
                             const ProgressCallback& progress) {
  if (to == SnapshotId::live && store.writable()) store.flush();
  FileChanges files = gather(store, from, to, progress);
  std::set<InodeId> in_old;
  std::set<InodeId> in_new;
  for (auto& [id, file] : files) {
    if (file.is_kept) identify(store, from, to, id, file);
    if (file.is_changed()) in_new.insert(id);
    for (const Link& link : file.lost) in_old.insert(link.directory);
    for (const Link& link : file.gained) in_new.insert(link.directory);
  }
  const Paths old_paths(store, from, in_old);
  const Paths new_paths(store, to, in_new);
  std::vector<Difference> all;
  for (const auto& [id, file] : files) list_file(id, file, old_paths, new_paths, all);
  return join_replacements(std::move(all));
}

}  // namespace dictfs::store
