#include "fs/receive.h"

#include <cerrno>

#include "store/backup/paths.h"
#include "store/backup/tree_changes.h"

namespace dictfs::fs {
namespace {

using store::SnapshotId;

// What a front end may have cached of a tree that has been replaced.
struct Outdated {
  std::set<InodeId> inodes;
  std::set<InodeId> replaced;
  std::vector<store::Link> names;
};

Outdated find_outdated(Filesystem& filesystem, SnapshotId before) {
  store::Store& store = filesystem.store();
  Outdated outdated;
  store::TreeChanges(store, before, SnapshotId::live).for_each([&](const store::RowChange& row) {
    if (!filesystem.holds().is_held(row.inode())) return true;
    outdated.inodes.insert(row.inode());
    if (row.key.table == store::Table::entries) {
      const Bytes& entry = row.before ? *row.before : *row.after;
      outdated.names.push_back({row.inode(), store::Entry::decode(entry).name});
    }
    return true;
  });
  for (const InodeId id : outdated.inodes) {
    store.view([&](store::MetadataReader& reader) {
      const auto was = store::TreeView(reader, before).find_inode(id);
      const auto is = store::TreeView(reader).find_inode(id);
      if (id != InodeId::root && (!was || !is || !is->is_directory() || !is_same_file(*was, *is)))
        outdated.replaced.insert(id);
    });
  }
  for (const auto& [id, links] : store::find_links(store, SnapshotId::live, outdated.replaced)) {
    outdated.names.insert(outdated.names.end(), links.begin(), links.end());
  }
  return outdated;
}

void resume_requests(Filesystem& filesystem, std::optional<SnapshotId> before) {
  Outdated outdated;
  {
    const std::shared_ptr<void> resuming(nullptr, [&](void*) { filesystem.resume_requests(); });
    if (!before) return;
    filesystem.tell_observer([&](CacheObserver& cache) {
      outdated = find_outdated(filesystem, *before);
      for (const InodeId id : outdated.replaced) cache.file_replaced({id});
    });
  }
  // The kernel may need answers to its requests before it takes these.
  filesystem.tell_observer([&](CacheObserver& cache) {
    for (const auto& [directory, name] : outdated.names) cache.name_changed({directory}, name);
    for (const InodeId id : outdated.inodes) cache.content_changed({id});
  });
}

std::unique_lock<std::mutex> lock_receive(Filesystem& filesystem) {
  std::unique_lock lock(filesystem.receive_mutex(), std::try_to_lock);
  if (!lock) throw Error::refused(EBUSY, "another receive is running; wait for it, or stop it");
  return lock;
}

}  // namespace

store::ReceiveResult receive(Filesystem& filesystem, const store::stream::Source& source,
                             store::ReceiveRequest request, const ProgressCallback& progress) {
  const auto lock = lock_receive(filesystem);
  request.pause = [&] { return filesystem.try_to_pause_requests(); };
  request.resume = [&](std::optional<SnapshotId> before) { resume_requests(filesystem, before); };
  store::ReceiveResult result = store::receive(filesystem.store(), source, request, progress);
  filesystem.tell_observer(
      [&](CacheObserver& cache) { cache.name_changed(kSnapshotsFolder, result.snapshot.name); });
  return result;
}

void abort_receive(Filesystem& filesystem) {
  const auto lock = lock_receive(filesystem);
  store::abort_receive(filesystem.store());
}

}  // namespace dictfs::fs
