#pragma once

#include <functional>
#include <string>

#include "base/progress.h"
#include "store/meta/lmdb_file.h"
#include "store/meta/stamp.h"

namespace dictfs::store::check {

// Follows the trees of one commit, as far as they are sound, in time and memory that are bounded by
// the size of the file.
class DatabaseWalk {
 public:
  DatabaseWalk(LmdbFile& file, const ProgressCallback& progress);

  // The free list, all tables and the digest.
  void walk_commit(const MetaPage& meta);
  // All tables and the digest.
  void walk_tables(const TreeRoot& catalog);
  // Just enough to learn the stamp.
  void walk_settings(const TreeRoot& catalog);

  // The first thing that was wrong, apart from the rows that damaged_bodies() counts.
  const std::optional<std::string>& fault() const { return fault_; }
  uint64_t damaged_bodies() const { return damaged_bodies_; }
  const std::optional<Stamp>& stamp() const { return stamp_; }

  struct PageUse {
    bool is_reached = false;
    bool is_free = false;
    std::optional<Table> leaf_of;  // If a table's branches lead to it, whatever it holds.
  };
  const PageUse& use_of(uint64_t page) const { return uses_.at(page); }
  bool found_all_tables() const { return found_all_tables_; }
  // Whether the pages that are not free are known to be those of this commit.
  bool has_sound_free_list() const { return has_sound_free_list_; }

 private:
  struct Tree {
    std::string_view name;
    std::optional<Table> table;
    bool has_number_keys = false;
    uint16_t node_flags = 0;
    std::function<void(ByteView key, ByteView value)> visit;
  };
  // Keys are from `low` on and below `high`.
  struct Bounds {
    std::optional<ByteView> low;
    std::optional<ByteView> high;
  };

  void note(std::string fault);
  std::array<TreeRoot, kTableCount> read_catalog(const TreeRoot& catalog);
  void walk_table(Table table, const TreeRoot& root);
  void take_free_pages(ByteView list, std::vector<uint64_t>& past_end);
  void walk(const Tree& tree, const TreeRoot& root);
  void descend(const Tree& tree, uint64_t number, size_t levels, const Bounds& bounds);
  void walk_page(const Tree& tree, uint64_t number, size_t levels, const Bounds& bounds);
  void visit_leaf_node(const Tree& tree, const Node& node);
  void reach(uint64_t number);
  Page load(uint64_t number);

  LmdbFile& file_;
  const ProgressCallback& progress_;
  std::vector<PageUse> uses_;
  uint64_t reached_count_ = 0;
  uint64_t last_page_ = UINT64_MAX;
  std::optional<std::string> fault_;
  uint64_t damaged_bodies_ = 0;
  std::optional<Stamp> stamp_;
  uint64_t digest_ = 0;
  bool found_all_tables_ = false;
  bool has_sound_free_list_ = false;
};

// Why LMDB might not take the right one of the two meta pages, if there is a reason.
std::optional<std::string> doubt_meta_pages(LmdbFile& file);
// The one that LMDB takes, or the only one that is left.
std::optional<MetaPage> newest_meta_page(const LmdbFile& file);

}  // namespace dictfs::store::check
