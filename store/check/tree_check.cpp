#include "store/check/tree_check.h"

#include <algorithm>

namespace dictfs::store::check {
namespace {

constexpr std::string_view kLostLinkTarget = "target-was-lost";

void check_inode_count(Inspection& inspection, const TreeCensus& census) {
  if (census.tree().id == SnapshotId::live) {
    uint64_t& stored = inspection.rows.change_superblock().inode_count;
    inspection.compare("the number of inodes", stored, census.inode_count());
    stored = census.inode_count();
    return;
  }
  const Key key = SnapshotInfo::key(census.tree().id);
  auto info = inspection.rows.require<SnapshotInfo>(key);
  if (info.inode_count == census.inode_count()) return;
  inspection.compare(fmt::format("the number of inodes in snapshot \"{}\"", info.name),
                     info.inode_count, census.inode_count());
  info.inode_count = census.inode_count();
  inspection.rows.put(key, info.encode());
}

}  // namespace

void check_trees(Inspection& inspection, PageCheck& pages) {
  inspection.begin_phase("checking files");
  TreeCensus census(inspection);
  inspection.report.checked.inodes = census.inode_count();
  // A tree that is half restored is no tree, and the next open replaces it.
  if (inspection.rows.superblock().restoring != SnapshotId::live) census.step_back();
  do {
    TreeCheck(inspection, census, pages).run();
    check_inode_count(inspection, census);
    census.forget_touched();
  } while (census.step_back());
}

void TreeCheck::run() {
  const auto each_touched = [&](void (TreeCheck::*check)(InodeId)) {
    // NOLINTNEXTLINE(modernize-loop-convert): the list grows on the way.
    for (size_t i = 0; i < census_.touched().size(); ++i) {
      inspection_.count_step();
      (this->*check)(census_.touched()[i]);
    }
  };
  for (const Key& key : census_.take_misfiled()) refile(key);
  check_presence(InodeId::root);
  each_touched(&TreeCheck::check_presence);
  if (!misnamed_.empty()) check_misnamed();
  each_touched(&TreeCheck::check_reachable);
  each_touched(&TreeCheck::check_counts);
}

void TreeCheck::refile(const Key& key) {
  const auto stored = census_.view().get(key);
  if (!stored) return;
  const Bytes value = copy_of(*stored);
  const InodeId id{key.parts[0]};
  const std::string name =
      key.table == Table::entries ? Entry::decode(value).name : Attribute::decode(value).name;
  const Key right = census_.view().named_key(key.table, id, name);
  if (right == key) return;
  inspection_.note(Kind::entry, fmt::format("\"{}\" is filed under the wrong hash", name),
                   file(id));
  census_.set_row(key, std::nullopt);
  if (!census_.view().get(right)) census_.set_row(right, value);
}

void TreeCheck::check_presence(InodeId id) {
  const Tally& tally = census_.tally(id);
  if (id == InodeId::none || id >= census_.tree().inode_limit) {
    if (tally.names > 0) misnamed_.insert(id);
    return;
  }
  std::optional<Inode> inode = find(id);
  const bool is_root = id == InodeId::root;
  if (!inode && !is_root && tally.names == 0 && tally.entries == 0 && tally.pages == 0) {
    if (tally.attributes == 0 && tally.is_orphan == 0) return;
    inspection_.note(Kind::inode, fmt::format("deleted inode {} has rows left", number(id)));
    drop_rows(Table::attributes, id);
    drop_rows(Table::orphans, id);
    return;
  }
  if (!inode || (is_root && !inode->is_directory())) inode = recreate(id);
  if (tally.entries > 0 && !inode->is_directory()) {
    inspection_.note_loss(Kind::inode, "it is no directory, but has entries", file(id));
    drop_rows(Table::entries, id);
  }
  if (tally.pages > 0 && !inode->is_regular()) {
    inspection_.note_loss(Kind::inode, "it is no regular file, but has pages", file(id));
    drop_rows(Table::chunks, id);
  }
  if (!tally.names_agree_with(inode->mode) ||
      (inode->is_directory() && tally.names > (is_root ? 0 : 1))) {
    misnamed_.insert(id);
  }
}

Inode TreeCheck::recreate(InodeId id) {
  const Tally& tally = census_.tally(id);
  uint32_t type = tally.pages > 0 ? S_IFREG : tally.named_type();
  if (id == InodeId::root || tally.entries > 0) type = S_IFDIR;
  Inode inode = new_inode(type);
  std::string_view also;
  if (S_ISREG(type)) {
    inode.size = end_of_data(id, 0);
    inode.stored_bytes = tally.pages * kPageBytes;
    also = " exact size,";
  } else if (S_ISLNK(type)) {
    inode.link_target = kLostLinkTarget;
    also = " target,";
  } else if (S_ISCHR(type) || S_ISBLK(type)) {
    also = " device number,";
  }
  inspection_.note_loss(
      Kind::inode, fmt::format("its inode is missing, and so its{} owner, mode and times", also),
      file(id));
  remade_.insert(id);
  put(id, inode);
  return inode;
}

void TreeCheck::drop_rows(Table table, InodeId id) {
  inspection_.each(census_.view(), KeyRange::prefix(table, id),
                   [&](const Row& row) { census_.set_row(row.key, std::nullopt); });
}

void TreeCheck::check_counts(InodeId id) {
  const std::optional<Inode> stored = find(id);
  if (!stored) return;
  const Tally& tally = census_.tally(id);
  const bool is_new = remade_.contains(id);
  const auto mend = [&](std::string_view what, auto& field, uint64_t counted) {
    if (!is_new) inspection_.compare(what, static_cast<uint64_t>(field), counted, file(id));
    field = static_cast<std::remove_reference_t<decltype(field)>>(counted);
  };
  // For counts that are too high when rows have gone.
  const auto mend_lost = [&](std::string_view rows, auto& field, uint32_t counted) {
    if (field <= counted) return mend(fmt::format("the count of {}", rows), field, counted);
    inspection_.note_loss(Kind::count,
                          fmt::format("{} of its {} {} are missing", field - counted, field, rows),
                          file(id));
    field = counted;
  };
  Inode inode = *stored;
  uint64_t links = tally.names;
  if (inode.is_directory()) {
    if (inode.size != tally.entries) mend_lost("entries", inode.size, tally.entries);
    if (tally.is_orphan == 0) {
      links = uint64_t{tally.subdirectories} + 2;
      mend("the parent", inode.parent, id == InodeId::root ? number(id) : tally.holders);
    }
  } else if (S_ISLNK(inode.mode)) {
    mend("the size", inode.size, inode.link_target.size());
  }
  mend("the link count", inode.links, links);
  if (inode.attribute_count != tally.attributes) {
    mend_lost("extended attributes", inode.attribute_count, tally.attributes);
  }
  if (inode.is_regular()) check_content(id, inode);
  mend("the page count", inode.data_pages, tally.pages);
  if (inode != *stored) put(id, inode);
}

void TreeCheck::check_content(InodeId id, Inode& inode) {
  const uint64_t pages = census_.tally(id).pages;
  const uint64_t end = pages == 0 ? 0 : end_of_data(id, inode.size);
  if (end > inode.size) {
    inspection_.note(
        Kind::inode,
        fmt::format("the size is {}, but there is data up to byte {}", inode.size, end), file(id));
    inode.size = end;
  }
  if (inode.data_pages <= pages) return;
  std::vector<ByteRange> unmapped = unmapped_ranges(id, inode.size);
  if (unmapped.empty()) return;
  inspection_.note_loss(
      Kind::data, fmt::format("the block map has lost {} of its pages", inode.data_pages - pages),
      file(id), std::move(unmapped));
  inode.data_pages = pages;
}

uint64_t TreeCheck::end_of_data(InodeId id, uint64_t from_offset) {
  uint64_t end = 0;
  const Key first = Chunk::key(id, chunk_of(page_at(from_offset)));
  scan(census_.view(), KeyRange::prefix(Table::chunks, id).from(first), [&](const Row& row) {
    const Chunk chunk = Chunk::decode(row.value);
    const PageIndex last =
        advance(first_page_of(ChunkIndex{row.key.parts[1]}), chunk.pages().size() - 1);
    // The journal may hold the page as it is since the file was cut short.
    const bool is_hidden = file(id).is_live() && inspection_.buffer.find(id, last);
    end = offset_of(last) +
          (is_hidden ? 1 : std::max<size_t>(1, pages_.used_bytes(chunk.pages().back())));
    return true;
  });
  return end;
}

// A lost chunk cannot be told from one that was all holes.
std::vector<ByteRange> TreeCheck::unmapped_ranges(InodeId id, uint64_t size) {
  std::vector<ByteRange> ranges;
  uint64_t offset = 0;
  inspection_.each(census_.view(), KeyRange::prefix(Table::chunks, id), [&](const Row& row) {
    const uint64_t start = row.key.parts[1] * kChunkBytes;
    append_range(ranges, {offset, start - offset});
    offset = start + kChunkBytes;
  });
  if (offset < size) append_range(ranges, {offset, size - offset});
  return ranges;
}

}  // namespace dictfs::store::check
