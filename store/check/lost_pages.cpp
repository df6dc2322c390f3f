#include "store/check/lost_pages.h"

#include <fmt/core.h>

#include <algorithm>

#include "store/check/paths.h"
#include "store/tree/tree_view.h"

namespace dictfs::store::check {
namespace {

using Pages = std::set<uint64_t>;

void add_dependents(const RowScan& each, Pages& pages) {
  each(KeyRange::prefix(Table::runs), [&](const Row& row) {
    const Run run = Run::decode(row.value);
    for (size_t slot = 0; slot < run.slots.size(); ++slot) {
      run.bases_of(slot).for_each_page([&](codecs::PageName base) {
        if (pages.contains(PageRef(base).bits()))
          pages.insert(PageRef(RunId{row.key.parts[0]}, slot).bits());
      });
    }
  });
}

// The keys of the chunks that name one of the pages in any tree.
std::set<Key> chunks_naming(const RowScan& each, const Pages& pages) {
  std::set<Key> keys;
  const auto look_at = [&](const Key& key, std::optional<ByteView> value) {
    const Chunk chunk = value ? Chunk::decode(*value) : Chunk();
    const auto is_lost = [&](PageRef page) { return pages.contains(page.bits()); };
    if (std::ranges::any_of(chunk.pages(), is_lost)) keys.insert(key);
  };
  each(KeyRange::prefix(Table::chunks), [&](const Row& row) { look_at(row.key, row.value); });
  each(KeyRange::prefix(Table::history, Table::chunks),
       [&](const Row& row) { look_at(history::row_of(row.key), history::decode(row.value)); });
  return keys;
}

void add_ranges(MetadataReader& reader, const WriteBuffer& buffer, FileId file, ChunkIndex index,
                const Pages& pages, std::vector<ByteRange>& ranges) {
  if (!file.is_live() && !reader.get(SnapshotInfo::key(file.snapshot))) return;
  TreeView tree(reader, file.snapshot);
  const auto inode = tree.find_inode(file.inode);
  if (!inode) return;
  const Chunk chunk = tree.chunk(file.inode, index);
  for (size_t place = 0; place < chunk.pages().size(); ++place) {
    const uint64_t offset = number(index) * kChunkBytes + place * kPageBytes;
    const bool is_overwritten = file.is_live() && buffer.find(file.inode, page_at(offset));
    if (pages.contains(chunk.at(place).bits()) && offset < inode->size && !is_overwritten)
      append_range(ranges, {offset, std::min<uint64_t>(kPageBytes, inode->size - offset)});
  }
}

}  // namespace

std::vector<Problem> find_lost_bytes(Metadata& metadata, const WriteBuffer& buffer, Pages pages,
                                     const ProgressCallback& progress) {
  if (pages.empty()) return {};
  const Progress searching{.phase = "naming damaged files", .unit = Progress::Unit::items};
  const RowScan each = [&](const KeyRange& range, FunctionRef<void(const Row&)> visit) {
    progress(searching);
    scan_in_steps(metadata, range, [&](auto&, const Row& row) { visit(row); });
  };
  add_dependents(each, pages);
  const std::set<Key> chunks = chunks_naming(each, pages);
  std::vector<SnapshotId> trees = {SnapshotId::live};
  each(KeyRange::prefix(Table::snapshots),
       [&](const Row& row) { trees.push_back(SnapshotId{row.key.parts[0]}); });

  std::vector<Problem> problems;
  for (const SnapshotId tree : trees) {
    progress(searching);
    std::map<InodeId, std::vector<ByteRange>> losses;
    for (const Key& key : chunks) {
      MetadataReader reader(metadata);
      const InodeId inode{key.parts[0]};
      add_ranges(reader, buffer, {inode, tree}, ChunkIndex{key.parts[1]}, pages, losses[inode]);
    }
    for (auto& [inode, ranges] : losses) {
      if (!ranges.empty()) problems.push_back(unreadable_pages({inode, tree}, std::move(ranges)));
    }
  }
  name_files(problems, each, [&](FunctionRef<void(MetadataReader&)> look) {
    MetadataReader reader(metadata);
    look(reader);
  });
  return problems;
}

}  // namespace dictfs::store::check
