#include "store/tree/edit.h"

#include <algorithm>
#include <cerrno>

namespace dictfs::store {
namespace {

Chunk chunk_from(std::optional<ByteView> value) {
  return value ? Chunk::decode(*value) : Chunk();
}

}  // namespace

Edit::Edit(const EditTarget& target)
    : target_(target), transaction_(target.metadata), tree_(transaction_), ledger_(transaction_) {}

InodeId Edit::allocate_inode() {
  Superblock& superblock = transaction_.change_superblock();
  const InodeId id = superblock.next_inode;
  if (number(id) >= kInodeLimit)
    throw Error::refused(ENOSPC, "the store has no inode numbers left");
  superblock.next_inode = advance(id);
  ++superblock.inode_count;
  return id;
}

void Edit::put_inode(InodeId id, const Inode& inode) {
  set_row(Inode::key(id), inode.encode());
}

void Edit::erase_inode(InodeId id) {
  set_row(Inode::key(id), std::nullopt);
  if (tree_.get(orphan_key(id))) set_row(orphan_key(id), std::nullopt);
  --transaction_.change_superblock().inode_count;
}

template <typename Value>
void Edit::put_named(Table table, InodeId inode, const Value& value) {
  const Key key = tree_.named_key(table, inode, value.name);
  const auto present = tree_.get(key);
  if (present && Value::decode(*present).name != value.name) {
    throw Error::refused(EOVERFLOW,
                         "the name has the same hash as another; choose a different one");
  }
  set_row(key, value.encode());
}

void Edit::put_entry(InodeId directory, const Entry& entry) {
  put_named(Table::entries, directory, entry);
}

void Edit::erase_entry(InodeId directory, std::string_view name) {
  set_row(tree_.named_key(Table::entries, directory, name), std::nullopt);
}

void Edit::put_attribute(InodeId inode, const Attribute& attribute) {
  put_named(Table::attributes, inode, attribute);
}

void Edit::erase_attribute(InodeId inode, std::string_view name) {
  set_row(tree_.named_key(Table::attributes, inode, name), std::nullopt);
}

void Edit::put_chunk(InodeId id, Inode& inode, ChunkIndex index, const Chunk& chunk) {
  const Key key = Chunk::key(id, index);
  const Chunk old = tree_.chunk(id, index);
  if (std::ranges::equal(old.pages(), chunk.pages())) return;
  const bool erasing = chunk.pages().empty();
  keep_for_snapshots(key, erasing);
  const PageChange change = move_references(old, chunk);
  transaction_.set(key, erasing ? std::nullopt : std::optional(chunk.encode()));
  change.apply_to(inode);
  if (change.pages != 0) chunk_changes_.push_back({id, index, change.pages});
}

void Edit::PageChange::apply_to(Inode& inode) const {
  inode.data_pages += pages;
  const int64_t stored = static_cast<int64_t>(inode.stored_bytes) + stored_bytes;
  inode.stored_bytes = inode.data_pages == 0 ? 0 : std::max<int64_t>(stored, 0);
}

void Edit::set_row(const Key& key, std::optional<Bytes> value) {
  keep_for_snapshots(key, !value);
  if (key.table == Table::chunks) move_references(chunk_from(tree_.get(key)), chunk_from(value));
  transaction_.set(key, std::move(value));
}

void Edit::add_history(const Key& row, SnapshotId snapshot, std::optional<ByteView> value) {
  if (row.table == Table::chunks) move_references(Chunk(), chunk_from(value));
  const Key version = history::key(row, snapshot);
  transaction_.put(version, history::encode(value));
  transaction_.put(history::index_key(version), {});
}

Bytes Edit::history_at(const Key& version) {
  const auto stored = transaction_.get(version);
  if (!stored) throw MetadataReader::missing_row(version);
  return copy_of(*stored);
}

void Edit::erase_history(const Key& version) {
  if (history::row_of(version).table == Table::chunks) {
    move_references(chunk_from(history::decode(history_at(version))), Chunk());
  }
  transaction_.erase(version);
  transaction_.erase(history::index_key(version));
}

void Edit::hand_down(const Key& version, SnapshotBounds earlier) {
  const Key row = history::row_of(version);
  if (row.parts[0] >= number(earlier.inode_limit)) return;
  const auto seen = transaction_.seek(history::versions(row, earlier.id));
  if (seen && seen->key == version)
    add_history(row, earlier.id, history::decode(history_at(version)));
}

void Edit::retire_history(const Key& version, SnapshotBounds earlier) {
  hand_down(version, earlier);
  erase_history(version);
}

void Edit::change_latest_snapshot(SnapshotBounds earlier, InodeId id, ChunkIndex index,
                                  FunctionRef<void(Chunk&)> change) {
  const auto own_version = [&](const Key& row) {
    keep_for_snapshots(row, false);
    const Key version = history::key(row, transaction_.superblock().latest_snapshot);
    hand_down(version, earlier);
    return version;
  };
  const Key chunk_version = own_version(Chunk::key(id, index));
  const Chunk old = chunk_from(history::decode(history_at(chunk_version)));
  Chunk chunk = old;
  change(chunk);
  const Bytes encoded = chunk.encode();
  transaction_.put(
      chunk_version,
      history::encode(encoded.empty() ? std::nullopt : std::optional<ByteView>(encoded)));

  const Key inode_version = own_version(Inode::key(id));
  Inode inode = Inode::decode(history::decode(history_at(inode_version)).value_or(ByteView()));
  move_references(old, chunk).apply_to(inode);
  transaction_.put(inode_version, history::encode(inode.encode()));
}

Edit::PageChange Edit::move_references(const Chunk& from, const Chunk& to) {
  PageChange change;
  for (size_t place = 0; place < std::max(from.pages().size(), to.pages().size()); ++place) {
    if (from.at(place) == to.at(place)) continue;
    if (!to.at(place).is_hole()) {
      change.stored_bytes += static_cast<int64_t>(ledger_.add_reference(to.at(place)));
      ++change.pages;
    }
    if (!from.at(place).is_hole()) {
      change.stored_bytes -= static_cast<int64_t>(ledger_.drop_reference(from.at(place)));
      --change.pages;
    }
  }
  return change;
}

void Edit::keep_for_snapshots(const Key& key, bool erasing) {
  const Superblock& superblock = transaction_.superblock();
  if (superblock.restoring != SnapshotId::live && !is_replacing_) {
    throw Error::refused(EBUSY, "the store's tree is being replaced by a snapshot; try again");
  }
  if (key.parts[0] >= number(superblock.latest_inode_limit)) return;
  if (const auto kept = transaction_.seek(history::versions(key, superblock.latest_snapshot))) {
    // A row that came and went since the snapshot needs no history. But until a sweep has ended,
    // this one may be hiding a later version that a deleted snapshot has left.
    if (erasing && !superblock.sweep_pending && !history::decode(kept->value)) {
      erase_history(kept->key);
    }
    return;
  }
  add_history(key, superblock.latest_snapshot, transaction_.get(key));
}

void Edit::commit() {
  const auto dropped = ledger_.settle();
  transaction_.commit();
  for (const auto& dictionary : dropped) target_.on_dictionary_dropped(dictionary);
  for (const auto& [id, index, pages] : std::exchange(chunk_changes_, {}))
    target_.on_chunk_changed(id, index, pages);
}

}  // namespace dictfs::store
