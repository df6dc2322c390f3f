#include "store/upkeep/chunk_walk.h"

#include <set>

namespace dictfs::store {
namespace {

std::optional<ChunkVisit> describe(TreeView& tree, const Key& key, std::optional<ByteView> value,
                                   codecs::Mode default_mode) {
  const InodeId id{key.parts[0]};
  const auto inode = tree.find_inode(id);
  if (!inode || !value) return std::nullopt;
  return ChunkVisit{id, ChunkIndex{key.parts[1]}, Chunk::decode(*value),
                    policy_of(tree, *inode, default_mode), inode->changed};
}

std::optional<ChunkVisit> describe_old(MetadataReader& reader, const Row& row,
                                       const std::set<SnapshotId>& snapshots,
                                       codecs::Mode default_mode) {
  auto newest = snapshots.upper_bound(history::snapshot_of(row.key));
  if (newest == snapshots.begin() || !reader.get(SnapshotInfo::key(*--newest))) return std::nullopt;
  TreeView tree(reader, *newest);
  auto visit = describe(tree, history::row_of(row.key), history::decode(row.value), default_mode);
  if (!visit) return std::nullopt;
  // Deleting a file, or taking it out of learning, covers its older versions too.
  TreeView live(reader);
  const auto now = live.find_inode(visit->inode);
  visit->is_only_deleted = !now && visit->policy.learn;
  if (!now || !policy_of(live, *now, default_mode).learn) visit->policy.learn = false;
  return visit;
}

}  // namespace

void for_each_chunk(Metadata& metadata, codecs::Mode default_mode,
                    const std::function<void(const ChunkVisit&)>& visit) {
  std::set<SnapshotId> snapshots;
  scan_in_steps(metadata, KeyRange::prefix(Table::snapshots),
                [&](auto&, const Row& row) { snapshots.insert(SnapshotId{row.key.parts[0]}); });
  for (const KeyRange& range :
       {KeyRange::prefix(Table::chunks), KeyRange::prefix(Table::history, Table::chunks)}) {
    for (std::optional<KeyRange> rest = range; rest;) {
      std::optional<ChunkVisit> next;
      {
        MetadataReader reader(metadata);
        const auto row = reader.seek(*rest);
        if (!row) break;
        rest = rest->after(row->key);
        TreeView live(reader);
        next = row->key.table == Table::chunks
                   ? describe(live, row->key, row->value, default_mode)
                   : describe_old(reader, *row, snapshots, default_mode);
      }
      if (next) visit(*next);
    }
  }
}

}  // namespace dictfs::store
