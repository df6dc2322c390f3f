#pragma once

#include <optional>
#include <unordered_set>

#include "store/check/page_check.h"
#include "store/check/tree_census.h"

namespace dictfs::store::check {

// Leaves the live tree and each snapshot a proper tree, whose inodes agree with their other rows.
void check_trees(Inspection& inspection, PageCheck& pages);

// Checks the touched inodes of the census's current tree.
class TreeCheck {
 public:
  TreeCheck(Inspection& inspection, TreeCensus& census, PageCheck& pages)
      : inspection_(inspection), census_(census), pages_(pages) {}
  void run();

 private:
  FileId file(InodeId id) const { return {id, census_.tree().id}; }
  std::optional<Inode> find(InodeId id) { return census_.view().find_inode(id); }
  void put(InodeId id, const Inode& inode) { census_.set_row(Inode::key(id), inode.encode()); }

  // In tree_check.cpp: each inode by itself.
  void refile(const Key& key);
  void check_presence(InodeId id);
  Inode recreate(InodeId id);
  void drop_rows(Table table, InodeId id);
  void check_counts(InodeId id);
  void check_content(InodeId id, Inode& inode);
  uint64_t end_of_data(InodeId id, uint64_t from_offset);
  std::vector<ByteRange> unmapped_ranges(InodeId id, uint64_t size);

  // In name_check.cpp: how they hang together.
  void check_misnamed();
  void check_reachable(InodeId id);
  void break_loop(InodeId directory);
  void adopt(InodeId id);
  InodeId lost_and_found();
  // Keeps the counts of the directory in step.
  void set_entry(const Key& key, const std::optional<Entry>& entry);
  std::string free_name(InodeId directory, std::string name);
  Inode new_inode(uint32_t type);

  Inspection& inspection_;
  TreeCensus& census_;
  PageCheck& pages_;
  std::unordered_set<InodeId> misnamed_;
  std::unordered_set<InodeId> rooted_;
  // Inodes that have a problem already, of which wrong counts are only a consequence.
  std::unordered_set<InodeId> remade_;
  std::optional<InodeId> lost_and_found_;
};

}  // namespace dictfs::store::check
