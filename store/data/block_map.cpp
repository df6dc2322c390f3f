#include "store/data/block_map.h"

#include <fmt/core.h>

#include <algorithm>

namespace dictfs::store {
namespace {

constexpr size_t kMaxCheckedFiles = 4096;
constexpr size_t kCountStepChunks = 128;
constexpr uint64_t kSearchStepPages = 32 * kChunkPages;

}  // namespace

BlockMap::BlockMap(Metadata& metadata, WriteBuffer& buffer)
    : metadata_(metadata), buffer_(buffer), checked_(kMaxCheckedFiles) {}

bool BlockMap::is_buffered(FileId file, PageIndex page) const {
  return file.is_live() && buffer_.find(file.inode, page) != nullptr;
}

std::vector<PageRef> BlockMap::pages(TreeView& tree, FileId file, PageRange range) {
  std::vector<PageRef> found;
  found.reserve(range.count());
  Chunk chunk;
  bool has_hole = false;
  for (PageIndex page = range.first; page < range.end; page = advance(page)) {
    if (found.empty() || place_in_chunk(page) == 0) chunk = tree.chunk(file.inode, chunk_of(page));
    found.push_back(chunk.at(place_in_chunk(page)));
    has_hole = has_hole || (found.back().is_hole() && !is_buffered(file, page));
  }
  if (has_hole) check_holes(tree, file);
  return found;
}

bool BlockMap::count_some(TreeView& tree, FileId file, Count& count) {
  size_t rows = 0;
  const KeyRange range =
      KeyRange::prefix(Table::chunks, file.inode).from(Chunk::key(file.inode, count.next));
  const auto rest = scan(tree, range, [&](const Row& row) {
    count.pages += Chunk::decode(row.value).data_pages();
    count.next = advance(ChunkIndex{row.key.parts[1]});
    return ++rows < kCountStepChunks;
  });
  if (rest) return false;
  const uint64_t expected = tree.inode(file.inode).data_pages;
  if (count.pages != expected) {
    throw Error::corruption(fmt::format("the block map of inode {} has {} pages, not {}",
                                        number(file.inode), count.pages, expected));
  }
  checked_.insert(file.bits(), std::make_shared<const bool>(true), 1);
  return true;
}

void BlockMap::check_holes(TreeView& tree, FileId file) {
  Count count;
  if (!checked_.find(file.bits()) && !count_some(tree, file, count)) throw Uncounted{file};
}

void BlockMap::count_in_steps(FileId file) {
  const auto count = [&] {
    const Transaction lock(metadata_);
    return counts_.insert(counts_.end(), {file.is_live() ? file.inode : InodeId::none});
  }();
  const auto end_count = [&](Count*) {
    const Transaction lock(metadata_);
    counts_.erase(count);
  };
  const std::unique_ptr<Count, decltype(end_count)> ending(&*count, end_count);
  for (bool done = false; !done;) {
    MetadataReader reader(metadata_);
    TreeView tree(reader, file.snapshot);
    done = checked_.find(file.bits()) || count_some(tree, file, *count);
  }
}

void BlockMap::on_chunk_changed(InodeId inode, ChunkIndex index, int64_t pages) {
  for (Count& count : counts_) {
    if (count.inode == inode && index < count.next) count.pages += pages;
  }
}

PageIndex BlockMap::find_data(TreeView& tree, FileId file, PageRange range) {
  PageIndex found = range.end;
  if (file.is_live()) {
    found = std::min(found, buffer_.first_from(file.inode, range.first).value_or(found));
  }
  const KeyRange chunks{Chunk::key(file.inode, chunk_of(range.first)),
                        Chunk::key(file.inode, chunk_of(found))};
  scan(tree, chunks, [&](const Row& row) {
    const Chunk chunk = Chunk::decode(row.value);
    PageIndex page = first_page_of(ChunkIndex{row.key.parts[1]});
    for (const PageRef stored : chunk.pages()) {
      if (!stored.is_hole() && page >= range.first) {
        found = std::min(found, page);
        return false;
      }
      page = advance(page);
    }
    return true;
  });
  return found;
}

uint64_t BlockMap::find(FileId file, Content wanted, uint64_t offset, uint64_t limit) {
  return believing_holes([&] { return find_in_views(file, wanted, offset, limit); });
}

uint64_t BlockMap::find_in_views(FileId file, Content wanted, uint64_t offset, uint64_t limit) {
  while (offset < limit) {
    MetadataReader reader(metadata_);
    TreeView tree(reader, file.snapshot);
    const Inode inode = tree.inode(file.inode);
    if (offset >= inode.size) return wanted == Content::hole ? offset : limit;
    const uint64_t end = std::min(limit, inode.size);
    PageRange range{page_at(offset), page_from(end)};
    if (wanted == Content::data) {
      const PageIndex found = find_data(tree, file, range);
      if (found != range.first) check_holes(tree, file);
      return found == range.end ? limit : std::max(offset, offset_of(found));
    }
    range.end = std::min(range.end, advance(range.first, kSearchStepPages));
    PageIndex page = range.first;
    for (const PageRef stored : pages(tree, file, range)) {
      if (stored.is_hole() && !is_buffered(file, page)) return std::max(offset, offset_of(page));
      page = advance(page);
    }
    offset = std::min(end, offset_of(range.end));
  }
  return limit;
}

}  // namespace dictfs::store
