// From inodes back to their names and paths, in any tree and for many at once.
#pragma once

#include <map>
#include <set>
#include <string>
#include <vector>

#include "store/store.h"

namespace dictfs::store {

struct Link {
  InodeId directory = InodeId::none;
  std::string name;
};
using Links = std::map<InodeId, std::vector<Link>>;

// Reads once each directory that one of them was made in or moved to, and all the others only if
// one has a name elsewhere.
Links find_links(Store& store, SnapshotId tree, const std::set<InodeId>& inodes);

// Paths start with a slash.
class Paths {
 public:
  // Can then answer for these inodes, and for names in those that are directories.
  Paths(Store& store, SnapshotId tree, const std::set<InodeId>& inodes);

  std::vector<std::string> all_of(InodeId id) const;
  std::string of(const Link& link) const;

 private:
  Links links_;
};

}  // namespace dictfs::store
