#include "store/check/tree_series.h"

#include <algorithm>

namespace dictfs::store::check {

TreeSeries::TreeSeries(Inspection& inspection) : inspection_(inspection) {
  inspection.each(Table::snapshots, [&](const Row& row) {
    trees_.push_back({SnapshotId{row.key.parts[0]}, SnapshotInfo::decode(row.value).inode_limit});
  });
  trees_.emplace_back();
}

std::span<const Tree> TreeSeries::between(uint64_t after_rank, uint64_t last_rank,
                                          uint64_t inode) const {
  const auto first =
      std::max(std::ranges::upper_bound(trees_, after_rank, {}, &Tree::rank),
               std::ranges::upper_bound(trees_, InodeId{inode}, {}, &Tree::inode_limit));
  const auto end = std::ranges::upper_bound(trees_, last_rank, {}, &Tree::rank);
  return {std::min(first, end), end};
}

std::span<const Tree> TreeSeries::trees_seeing(const Key& stored) const {
  const bool is_version = stored.table == Table::history;
  const Key row = is_version ? history::row_of(stored) : stored;
  const uint64_t last_rank = is_version ? number(history::snapshot_of(stored)) : UINT64_MAX;
  uint64_t after_rank = 0;
  scan(inspection_.rows, history::versions(row, SnapshotId::live), [&](const Row& version) {
    if (version.key == stored) return false;
    after_rank = number(history::snapshot_of(version.key));
    return true;
  });
  return between(after_rank, last_rank, row.parts[0]);
}

void TreeSeries::each_version(
    const std::function<void(const Key&, std::span<const Tree>)>& visit) const {
  Key previous;
  uint64_t previous_rank = 0;
  inspection_.each(Table::history, [&](const Row& version) {
    const Key row = history::row_of(version.key);
    const uint64_t rank = number(history::snapshot_of(version.key));
    visit(version.key, between(row == previous ? previous_rank : 0, rank, row.parts[0]));
    previous = row;
    previous_rank = rank;
  });
}

bool TreeSeries::set_row(SnapshotId tree, const Key& key, std::optional<Bytes> value) const {
  Transaction& rows = inspection_.rows;
  const auto self = std::ranges::lower_bound(trees_, Tree{tree}.rank(), {}, &Tree::rank);
  // The version that serves a snapshot and no later tree.
  const auto own_version = [&](auto snapshot) -> std::optional<Key> {
    const auto version = rows.seek(history::versions(key, snapshot->id));
    const bool is_own = version && number(history::snapshot_of(version->key)) < snapshot[1].rank();
    return is_own ? std::optional(version->key) : std::nullopt;
  };
  const bool shared = self != trees_.begin() && key.parts[0] < number(self[-1].inode_limit) &&
                      !own_version(self - 1);
  if (shared) {
    rows.put(history::key(key, self[-1].id), history::encode(TreeView(rows, tree).get(key)));
  }
  if (tree == SnapshotId::live) {
    rows.set(key, std::move(value));
  } else {
    rows.put(own_version(self).value_or(history::key(key, tree)), history::encode(value));
  }
  return shared;
}

}  // namespace dictfs::store::check
