#pragma once

#include <condition_variable>
#include <mutex>
#include <optional>
#include <unordered_map>
#include <vector>

#include "fs/node.h"
#include "store/store.h"

namespace dictfs::fs {

// Tracks who is using which live inode, and erases a deleted one when its last user lets go.
// Files of snapshots need no tracking, and are passed over. Thread-safe.
class Holds {
 public:
  explicit Holds(store::Store& store) : store_(store) {}

  // Keeps the inode's content after its last name goes. Safe under the metadata lock.
  void retain(FileId file);
  void release(FileId file, uint64_t count = 1);
  // To be called once the inode's last name has gone.
  void orphan(InodeId inode);
  // Holds a new file that has no name, and may still be given one.
  void retain_unnamed(InodeId inode);
  bool is_unnamed(InodeId inode);
  void note_named(InodeId inode);

  // An open file is held too. Throws EROFS for writing in a snapshot, EBUSY while exported.
  void open(FileId file, bool writing);
  void close(FileId file, bool writing);
  // If so, a kernel may have written data that the store has not seen. Safe under the metadata
  // lock.
  bool has_writers(FileId file);
  bool is_open(FileId file);
  std::vector<FileId> files_with_writers();
  // Whether a front end may have the inode in its cache.
  bool is_held(InodeId inode);
  // False if any file is open for writing or exported. Otherwise that waits from now on, until
  // admit_writers().
  bool try_to_bar_writers();
  void admit_writers();

  // Notes that the file has a protecting flag and `size_bytes`, until its writers have gone. An
  // earlier size stays unless `anew`. Safe under the metadata lock.
  void protect(InodeId inode, uint64_t size_bytes, bool anew);
  // Nothing if the file's writers need no checking.
  std::optional<uint64_t> protected_bytes(InodeId inode);

  // Whether a front end has filled its cache from the file during the time that it has had writers.
  void note_cached_read(FileId file);
  bool was_cached_while_written(InodeId inode);

  // Gives one front end the file to itself, and holds it. Throws EBUSY if it is open or exported.
  void begin_export(InodeId inode);
  void end_export(InodeId inode);
  void require_not_exported(InodeId inode);

 private:
  struct Users {
    uint64_t holds = 0;
    uint32_t opens = 0;
    uint32_t writers = 0;
    std::optional<uint64_t> protected_bytes;
    bool orphaned = false;
    bool unnamed = false;
    bool cached_while_written = false;
    bool exported = false;
  };

  Users users_of(InodeId inode);

  store::Store& store_;
  std::mutex mutex_;
  std::unordered_map<InodeId, Users> users_;
  bool bars_writers_ = false;
  std::condition_variable writers_admitted_;
};

}  // namespace dictfs::fs
