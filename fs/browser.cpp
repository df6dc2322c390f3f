#include "fs/browser.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <climits>

#include "base/text.h"

namespace dictfs::fs {
namespace {

using store::Key;
using store::KeyRange;
using store::MetadataReader;
using store::Row;
using store::SnapshotId;
using store::SnapshotInfo;
using store::Table;
using store::TreeView;

store::Inode snapshots_folder(MetadataReader& reader) {
  const store::Inode root = TreeView(reader).inode(InodeId::root);
  store::Inode folder{.mode = S_IFDIR | 0755, .uid = root.uid, .gid = root.gid, .links = 2};
  folder.touch(root.accessed);
  scan(reader, KeyRange::prefix(Table::snapshots), [&](const Row& row) {
    const auto info = SnapshotInfo::decode(row.value);
    if (info.is_temporary) return true;
    ++folder.size;
    ++folder.links;
    folder.touch(info.created);
    return true;
  });
  folder.accessed = folder.modified;
  return folder;
}

FileId parent_of(const Status& directory) {
  if (directory.id == kSnapshotsFolder) return kRoot;
  if (directory.id.inode == InodeId::root && !directory.id.is_live()) return kSnapshotsFolder;
  return {directory.inode.parent, directory.id.snapshot};
}

bool exists(MetadataReader& reader, FileId file) {
  if (file == kSnapshotsFolder) return true;
  const auto inode = TreeView(reader, file.snapshot).find_inode(file.inode);
  return inode && inode->links > 0;
}

std::optional<FileId> find_child(MetadataReader& reader, FileId directory, std::string_view name) {
  if (directory == kRoot && name == kSnapshotsName) return kSnapshotsFolder;
  std::optional<FileId> child;
  if (directory == kSnapshotsFolder) {
    scan(reader, KeyRange::prefix(Table::snapshots), [&](const Row& row) {
      if (const auto info = SnapshotInfo::decode(row.value);
          info.name == name && !info.is_temporary) {
        child = {InodeId::root, SnapshotId{row.key.parts[0]}};
      }
      return !child;
    });
  } else if (const auto entry =
                 TreeView(reader, directory.snapshot).find_entry(directory.inode, name)) {
    child = {entry->inode, directory.snapshot};
  }
  return child;
}

}  // namespace

void require_short_name(std::string_view name) {
  if (name.size() > store::kMaxNameBytes) throw Error::refused(ENAMETOOLONG);
}

Status Browser::status_in(MetadataReader& reader, FileId file) {
  if (file == kSnapshotsFolder) return {file, snapshots_folder(reader)};
  return {file, TreeView(reader, file.snapshot).inode(file.inode),
          store_.buffered_bytes(reader, file)};
}

Status Browser::status(FileId file) {
  return store_.view([&](MetadataReader& reader) { return status_in(reader, file); });
}

std::optional<Status> Browser::look_up(FileId directory, std::string_view name) {
  require_short_name(name);
  return store_.view([&](MetadataReader& reader) -> std::optional<Status> {
    if (name == "." || name == "..") {
      if (!exists(reader, directory)) throw Error::refused(ESTALE);
      const Status self = status_in(reader, directory);
      return name == "." ? self : status_in(reader, parent_of(self));
    }
    const auto child = find_child(reader, directory, name);
    return child ? std::optional(status_in(reader, *child)) : std::nullopt;
  });
}

Status Browser::resolve(std::string_view path) {
  Status current = status(kRoot);
  for (const std::string_view name : split(path, '/')) {
    if (!current.inode.is_directory()) {
      throw Error::refused(
          ENOTDIR, fmt::format("\"{}\" leads through something that is not a folder", path));
    }
    auto child = look_up(current.id, name);
    if (!child) throw Error::refused(ENOENT, fmt::format("there is no \"{}\" in the store", path));
    current = std::move(*child);
  }
  return current;
}

std::vector<Browser::Name> Browser::names_of(const Status& file) {
  const uint32_t most = file.inode.is_directory() ? 1 : UINT32_MAX;
  std::vector<Name> names;
  for (const KeyRange& range :
       {KeyRange::prefix(Table::entries, file.inode.parent), KeyRange::prefix(Table::entries)}) {
    if (names.size() >= std::min(file.inode.links, most)) break;
    names.clear();
    store_.scan(range, [&](MetadataReader& /*reader*/, const Row& row) {
      auto entry = store::Entry::decode(row.value);
      if (entry.inode != file.id.inode) return;
      names.push_back({{InodeId{row.key.parts[0]}}, std::move(entry.name)});
    });
  }
  return names;
}

std::string Browser::path_of(Name name) {
  std::string path;
  while (true) {
    path.insert(0, "/" + name.name);
    if (path.size() >= PATH_MAX) throw Error::refused(ENAMETOOLONG);
    if (name.directory == kRoot) return path;
    std::vector<Name> above = names_of(status(name.directory));
    if (above.empty()) throw Error::refused(ENOENT);
    name = std::move(above.front());
  }
}

void Browser::list(FileId directory, uint64_t cookie, bool with_status,
                   const std::function<bool(const Item&)>& visit) {
  store_.view(
      [&](MetadataReader& reader) { list_in(reader, directory, cookie, with_status, visit); });
}

void Browser::list_in(MetadataReader& reader, FileId directory, uint64_t cookie, bool with_status,
                      const std::function<bool(const Item&)>& visit) {
  if (cookie < 1 && !visit({".", directory, S_IFDIR, 1})) return;
  if (cookie < kAfterDots &&
      !visit({"..", parent_of(status_in(reader, directory)), S_IFDIR, kAfterDots})) {
    return;
  }
  cookie = std::max(cookie, kAfterDots);
  const auto offer = [&](Item item) {
    if (with_status) item.status = status_in(reader, item.id);
    return visit(item);
  };
  if (directory == kSnapshotsFolder) {
    const Key first(Table::snapshots, cookie - kAfterDots + 1);
    scan(reader, KeyRange::prefix(Table::snapshots).from(first), [&](const Row& row) {
      const uint64_t id = row.key.parts[0];
      const auto info = SnapshotInfo::decode(row.value);
      return info.is_temporary ||
             offer({info.name, {InodeId::root, SnapshotId{id}}, S_IFDIR, id + kAfterDots});
    });
    return;
  }
  TreeView tree(reader, directory.snapshot);
  const Key first(Table::entries, directory.inode, cookie + 1);
  scan(tree, KeyRange::prefix(Table::entries, directory.inode).from(first), [&](const Row& row) {
    const auto entry = store::Entry::decode(row.value);
    return offer({entry.name, {entry.inode, directory.snapshot}, entry.type, row.key.parts[1]});
  });
}

}  // namespace dictfs::fs
