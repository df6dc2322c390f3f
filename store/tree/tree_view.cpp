#include "store/tree/tree_view.h"

#include <cerrno>

#include "store/tree/unfinished.h"

namespace dictfs::store {
namespace {

// Ends the walk through a loop of parents, which only damage can make.
constexpr size_t kMaxDepth = 1 << 16;

}  // namespace

TreeView::TreeView(MetadataReader& reader, SnapshotId snapshot)
    : reader_(reader), snapshot_(snapshot) {
  if (snapshot == SnapshotId::live) return;
  const auto info = reader.find<SnapshotInfo>(SnapshotInfo::key(snapshot));
  if (!info) throw Error::refused(ESTALE, "the snapshot has been deleted");
  inode_limit_ = info->inode_limit;
}

std::optional<ByteView> TreeView::get(const Key& key) {
  if (snapshot_ != SnapshotId::live) {
    if (key.parts[0] >= number(inode_limit_)) return std::nullopt;
    const auto version = reader_.seek(history::versions(key, snapshot_));
    if (version) return history::decode(version->value);
  }
  return reader_.get(key);
}

std::optional<Row> TreeView::seek(const KeyRange& range) {
  if (snapshot_ == SnapshotId::live) return reader_.seek(range);
  // The snapshot's rows are among those that exist now and those that have a history.
  for (std::optional<KeyRange> rest = range; rest;) {
    const auto old = reader_.seek({history::key(rest->first, SnapshotId::live),
                                   history::key(rest->last, SnapshotId{UINT64_MAX})});
    const auto live = reader_.seek(old ? KeyRange{rest->first, history::row_of(old->key)} : *rest);
    if (!old && !live) break;
    const Key key = live ? live->key : history::row_of(old->key);
    if (key.parts[0] >= number(inode_limit_)) break;
    if (const auto value = get(key)) return Row{key, *value};
    rest = rest->after(key);
  }
  return std::nullopt;
}

std::optional<Inode> TreeView::find_inode(InodeId id) {
  const auto value = get(Inode::key(id));
  return value ? std::optional(Inode::decode(*value)) : std::nullopt;
}

Inode TreeView::inode(InodeId id) {
  const auto value = get(Inode::key(id));
  if (!value) throw MetadataReader::missing_row(Inode::key(id));
  return Inode::decode(*value);
}

Key TreeView::named_key(Table table, InodeId inode, std::string_view name) const {
  return Key(table, inode, name_hash(reader_.superblock().store_id, name));
}

template <typename Value>
std::optional<Value> TreeView::find_named(Table table, InodeId inode, std::string_view name) {
  const auto stored = get(named_key(table, inode, name));
  if (!stored) return std::nullopt;
  Value value = Value::decode(*stored);
  return value.name == name ? std::optional(std::move(value)) : std::nullopt;
}

std::optional<Entry> TreeView::find_entry(InodeId directory, std::string_view name) {
  return find_named<Entry>(Table::entries, directory, name);
}

std::optional<Attribute> TreeView::find_attribute(InodeId inode, std::string_view name) {
  return find_named<Attribute>(Table::attributes, inode, name);
}

Chunk TreeView::chunk(InodeId inode, ChunkIndex index) {
  const auto value = get(Chunk::key(inode, index));
  return value ? Chunk::decode(*value) : Chunk();
}

PolicySettings TreeView::effective_settings(const Inode& inode) {
  PolicySettings settings = inode.settings;
  InodeId above = inode.parent;
  for (size_t depth = 0; depth < kMaxDepth; ++depth) {
    const auto directory = find_inode(above);
    if (!directory) break;
    settings.inherit(directory->settings);
    if (above == InodeId::root) break;
    above = directory->parent;
  }
  return settings;
}

codecs::Policy policy_of(TreeView& tree, const Inode& inode, codecs::Mode mount_mode) {
  const PolicySettings settings = tree.effective_settings(inode);
  // A deleted file that is still open must not get back into the dictionaries after a purge.
  return {.mode = settings.mode.value_or(mount_mode),
          .type = settings.type.value_or(inode.guessed_type),
          .learn = (inode.links > 0 || (inode.flags & kUnfinishedFlag) != 0) &&
                   settings.learn.value_or(true)};
}

}  // namespace dictfs::store
