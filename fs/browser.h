#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "fs/node.h"
#include "store/store.h"

namespace dictfs::fs {

// Reads names and statuses, in the live tree and in snapshots. Thread-safe.
class Browser {
 public:
  explicit Browser(store::Store& store) : store_(store) {}

  Status status(FileId file);
  // "." takes any number, as a file handle may hold, and throws ESTALE if no file has it now.
  std::optional<Status> look_up(FileId directory, std::string_view name);
  // Follows a path from the root, with or without a leading slash, and no symbolic link in it.
  // Throws ENOENT or ENOTDIR.
  Status resolve(std::string_view path);

  struct Name {
    FileId directory;
    std::string name;
  };
  // Of a live file. Slow: it reads the directory where the file was made, and all the others if the
  // file has a name elsewhere.
  std::vector<Name> names_of(const Status& file);
  // From the root, with a leading slash. As slow. Throws ENAMETOOLONG beyond PATH_MAX.
  std::string path_of(Name name);

  struct Item {
    std::string_view name;
    FileId id;
    uint32_t type = 0;    // S_IFMT bits.
    uint64_t cookie = 0;  // Continues the listing after this item, whatever has changed meanwhile.
    std::optional<Status> status;  // If asked for; never for "." and "..".
  };
  // Visits the items after `cookie` (0 for all, kAfterDots to leave out "." and "..") until `visit`
  // returns false. It runs inside a view, so it must be brief and not use the store.
  void list(FileId directory, uint64_t cookie, bool with_status,
            const std::function<bool(const Item&)>& visit);
  static constexpr uint64_t kAfterDots = 2;

 private:
  Status status_in(store::MetadataReader& reader, FileId file);
  void list_in(store::MetadataReader& reader, FileId directory, uint64_t cookie, bool with_status,
               const std::function<bool(const Item&)>& visit);

  store::Store& store_;
};

// Throws ENAMETOOLONG.
void require_short_name(std::string_view name);

}  // namespace dictfs::fs
