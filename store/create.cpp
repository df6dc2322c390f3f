#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <random>

#include "store/commit/rewrite.h"
#include "store/host/layout.h"
#include "store/store.h"

namespace dictfs::store {
namespace {

void require_vacant(const std::string& path) {
  switch (classify_folder(path)) {
    case FolderKind::vacant:
      return;
    case FolderKind::store:
      throw Error::refused(EEXIST, "it is a dictfs store already");
    case FolderKind::foreign:
      throw foreign_folder_error();
  }
}

void write_first_database(Directory& directory, uint64_t store_id,
                          std::string_view default_options) {
  const Superblock superblock{.store_id = store_id, .sealed_below = SegmentId{1}};
  const Timestamp now = Timestamp::now();
  const Inode root{.mode = S_IFDIR | 0755,
                   .uid = geteuid(),
                   .gid = getegid(),
                   .links = 2,
                   .accessed = now,
                   .modified = now,
                   .changed = now,
                   .parent = InodeId::root,
                   .born = now};
  Health health(false);
  Reserve reserve(directory, 0);
  const auto segments = open_segment_folder(directory, reserve);
  const auto rows = [&](FunctionRef<void(const Row&)> add) {
    add({Superblock::key(), superblock.encode()});
    add({default_options_key(), as_bytes(default_options)});
    add({Inode::key(InodeId::root), root.encode()});
  };
  write_metadata(directory, {*segments, reserve, health, store_id, OpenOptions().segment_bytes},
                 {.generation = 1}, rows, [] {});
}

}  // namespace

void create_store(const std::string& path, std::string_view default_options) {
  lmdb::require_known_version();
  StoreOptions().apply_all(default_options);
  require_vacant(path);
  if (mkdir(path.c_str(), 0700) != 0 && errno != EEXIST)
    throw Error::io(errno, "cannot make " + path);
  const Descriptor lock = lock_store(path, true);
  require_vacant(path);
  if (chmod(path.c_str(), 0700) != 0) throw Error::io(errno, "cannot make " + path + " private");

  const auto directory = open_host_directory(path);
  std::random_device random;
  const uint64_t store_id = uint64_t{random()} << 32 | random();
  begin_format(*directory, store_id);
  write_first_database(*directory, store_id, default_options);
  directory->open(kJournalFile, OpenMode::overwrite);
  finish_format(*directory);
  if (access((path + "/..").c_str(), R_OK) == 0) open_host_directory(path + "/..")->sync();
}

void discard_new_store(const std::string& path) {
  const Descriptor lock = lock_store(path, true);
  const auto directory = open_host_directory(path);
  // Should this be cut off, the folder counts as vacant.
  directory->rename(kFormatFile, kUnfinishedFormatFile);
  for (const std::string& name : directory->list()) {
    if (name == kDatabaseFile || name == kJournalFile || name.starts_with(kReserveFile) ||
        parse_segment_file_name(name, SegmentKind::metadata)) {
      directory->remove(name);
    }
  }
  directory->remove(kUnfinishedFormatFile);
}

}  // namespace dictfs::store
