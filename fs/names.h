#pragma once

#include <string_view>

#include "fs/holds.h"

namespace dictfs::fs {

// Makes, removes and moves names. Each call is atomic, also across a crash. Thread-safe.
class Names {
 public:
  Names(store::Store& store, Holds& holds) : store_(store), holds_(holds) {}

  struct NewNode {
    uint32_t mode = 0;  // Type and permissions, before the umask or a default ACL.
    uint64_t device = 0;
    std::string_view link_target;
  };
  Status create(FileId directory, std::string_view name, const NewNode& node, const Caller& caller);
  // As O_TMPFILE does: the file is erased with its last hold, unless link() has given it a name.
  // The caller gets one hold.
  Status create_unnamed(FileId directory, uint32_t permissions, const Caller& caller);
  Status link(FileId file, FileId directory, std::string_view name);
  void unlink(FileId directory, std::string_view name);
  void remove_directory(FileId directory, std::string_view name);

  // `flags` are those of renameat2(). A whiteout belongs to `caller`.
  void rename(FileId from_directory, std::string_view from_name, FileId to_directory,
              std::string_view to_name, unsigned flags, const Caller& caller = {});

 private:
  void remove(FileId directory, std::string_view name, bool expect_directory);

  store::Store& store_;
  Holds& holds_;
};

}  // namespace dictfs::fs
