#pragma once

#include <optional>
#include <string_view>

#include "store/meta/metadata.h"
#include "store/tree/rows.h"

namespace dictfs::store {

// Reads the live tree or a snapshot of it. Lives no longer than its reader.
class TreeView {
 public:
  // Throws a refusal (ESTALE) if the snapshot has been deleted.
  explicit TreeView(MetadataReader& reader, SnapshotId snapshot = SnapshotId::live);

  MetadataReader& reader() const { return reader_; }

  // Rows of kTreeTables, as this tree sees them. scan() works on a TreeView too.
  std::optional<ByteView> get(const Key& key);
  std::optional<Row> seek(const KeyRange& range);

  std::optional<Inode> find_inode(InodeId id);
  // Throws a corruption error if it is missing.
  Inode inode(InodeId id);
  std::optional<Entry> find_entry(InodeId directory, std::string_view name);
  std::optional<Attribute> find_attribute(InodeId inode, std::string_view name);
  // All holes if there is no such row.
  Chunk chunk(InodeId inode, ChunkIndex index);
  // The inode's settings, completed from the directories above it.
  PolicySettings effective_settings(const Inode& inode);

  Key named_key(Table table, InodeId inode, std::string_view name) const;

 private:
  template <typename Value>
  std::optional<Value> find_named(Table table, InodeId inode, std::string_view name);

  MetadataReader& reader_;
  SnapshotId snapshot_;
  InodeId inode_limit_{kInodeLimit};
};

// How a file's pages are to be compressed, where the mount's mode is `mount_mode`.
codecs::Policy policy_of(TreeView& tree, const Inode& inode, codecs::Mode mount_mode);

}  // namespace dictfs::store
